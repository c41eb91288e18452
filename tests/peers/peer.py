"""Runs a server and a client in one process, for a test that puts the gateway between them.

Each line on standard input names a command and its arguments, and is answered with a line of JSON.
"""

import asyncio
import json
import sys
from pathlib import Path

import uvicorn

EXAMPLES = Path(__file__).parents[2] / "examples"
ARRIVED = []


def recording(app):
    """Notes each request that reaches the ASGI `app`."""

    async def recorder(scope, receive, send):
        if scope["type"] != "http":
            return await app(scope, receive, send)
        headers = {name.decode(): value.decode() for name, value in scope["headers"]}
        arrival = {"path": scope["path"], "headers": headers, "body": ""}
        ARRIVED.append(arrival)

        async def reading():
            event = await receive()
            arrival["body"] += event.get("body", b"").decode()
            return event

        return await app(scope, reading, send)

    return recorder


async def arrived():
    taken, ARRIVED[:] = ARRIVED[:], []
    return taken


async def obey(*commands, app=None):
    if app:
        config = uvicorn.Config(recording(app), "127.0.0.1", int(sys.argv[1]), log_level="error")
        server = uvicorn.Server(config)
        serving = asyncio.create_task(server.serve())
        while not server.started and not serving.done():
            await asyncio.sleep(0.01)
    known = {command.__name__: command for command in (*commands, arrived)}
    print("null", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        name, arguments = json.loads(line)
        print(json.dumps(await asyncio.wait_for(known[name](**arguments), 100)), flush=True)
