"""Calls each documented client method, and prints the results: release_client.py PCM_FILE."""

import asyncio
import json
import sys
from pathlib import Path

from kiku.clients import AsyncClient, Client, ClientError, EndEvent, FinalEvent

FOX = Path(sys.argv[1]).read_bytes()


def iterate_finals(events):
    for event in events:
        if isinstance(event, EndEvent):
            return
        if isinstance(event, FinalEvent):
            yield event


def get_error_code(call):
    try:
        call()
    except ClientError as error:
        return error.code


def use_blocking_client():
    client = Client()
    results = {"unsayable": client.add_words(["Pangolin = brown fox"], "blocking")}
    results["words"] = client.list_words("blocking")
    events = client.listen("blocking", timeout_s=120)
    with client.open_stream("blocking", alternatives=2) as sender:
        start = next(events)
        results["is_listed"] = "blocking" in [s["stream"] for s in client.status()["streams"]]
        results["second_sender"] = get_error_code(lambda: client.open_stream("blocking"))
        sender.write(FOX)
        sender.flush()
        finals = [next(iterate_finals(events))]
        sender.configure(grammar=["the quick brown fox jumps over the lazy Dog"])
        sender.write(FOX)
    finals += iterate_finals(events)
    results["texts"] = [final.text for final in finals]
    results["alternatives"] = [alternative.text for alternative in finals[0].alternatives]
    replay = client.listen("blocking", since=start.cursor)
    results["is_replayed"] = list(iterate_finals(replay)) == finals

    stream_id = sender.stream_id
    results["is_session"] = stream_id in [session.stream_id for session in client.list_sessions()]
    results["is_found"] = stream_id in [hit.stream_id for hit in client.search("pangolin")]
    results["is_read"] = list(iterate_finals(client.read_session(stream_id))) == finals
    client.delete_session(stream_id)
    results["deleted_session"] = get_error_code(lambda: client.delete_session(stream_id))

    client.remove_words(["Pangolin"], "blocking")
    results["remaining_words"] = client.list_words("blocking")
    results["microphone"] = list(map(get_error_code, (client.pause, client.resume, client.flush)))
    return results


async def use_async_client():
    client = AsyncClient()
    events = client.listen("async", since=0)
    async with await client.open_stream("async", words=["Zephyr = quick"]) as sender:
        await sender.write(FOX)
    async for event in events:
        if isinstance(event, FinalEvent):
            break
    return {"state": (await client.status())["state"], "text": event.text}


print(json.dumps({"blocking": use_blocking_client(), "async": asyncio.run(use_async_client())}))
