#!/bin/sh
# Sends a PipeWire input as the stream "pipewire". Arguments go to pw-record.
# For what the loudspeakers play: pw-record.sh -P '{ stream.capture.sink = true }'

# Releases that know --raw write a header without it.
if pw-record --help | grep -qw -e --raw; then set -- --raw "$@"; fi
pw-record --format s16 --rate 16000 --channels 1 "$@" - | kiku send - --raw --stream pipewire
