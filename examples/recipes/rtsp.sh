#!/bin/sh
# Sends a camera's audio, and reconnects after a camera or daemon failure: rtsp.sh URL [STREAM]
url=${1:?give an rtsp:// URL}
while :; do
    # The timeout is in microseconds. Without it, a camera that loses power blocks FFmpeg forever.
    ffmpeg -nostdin -loglevel error -rtsp_transport tcp -allowed_media_types audio \
        -timeout 10000000 -i "$url" -ac 1 -ar 16000 -f s16le - |
        kiku send - --raw --stream "${2:-camera}"
    [ $? -eq 130 ] && exit 130 # Ctrl-C
    sleep 5
done
