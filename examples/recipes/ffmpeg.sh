#!/bin/sh
# Sends anything that FFmpeg can read, such as web radio or HLS: ffmpeg.sh INPUT [STREAM]
ffmpeg -nostdin -loglevel error -i "${1:?give a file or a URL}" -vn -ac 1 -ar 16000 -f s16le - |
    kiku send - --raw --stream "${2:-ffmpeg}"
