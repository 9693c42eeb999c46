#!/bin/sh
# Sends an ALSA input as the stream "alsa". Arguments go to arecord: arecord.sh -D plughw:1
arecord --quiet --file-type raw --format S16_LE --rate 16000 --channels 1 "$@" |
    kiku send - --raw --stream alsa
