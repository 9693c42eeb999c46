"""Prints the finals of all daemons in a fleet, from where it last stopped: follow.py SERVER.

SERVER is nats://HOST:PORT, and the reader's password is in NATS_PASSWORD. It needs only nats-py.
"""

import asyncio
import json
import os
import sys

import nats


async def main(server: str) -> None:
    client = await nats.connect(
        server, user="reader", password=os.environ["NATS_PASSWORD"], max_reconnect_attempts=-1
    )
    # The server stores a durable consumer's position. Each program needs a unique name.
    finals = await client.jetstream().pull_subscribe("kiku.*.*.final", "follow", stream="KIKU")
    while True:
        try:
            messages = await finals.fetch(1)
        except TimeoutError, nats.errors.Error:  # no messages, or the server is restarting
            await asyncio.sleep(0.1)
            continue
        for message in messages:
            daemon, event = message.subject.split(".")[1], json.loads(message.data)
            if event["text"]:
                print(f"{daemon} {event['stream']}: {event['text']}", flush=True)
            await message.ack()


asyncio.run(main(sys.argv[1]))
