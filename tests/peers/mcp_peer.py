"""The official MCP SDK on both sides: the example's server, with a few more tools, and a client."""

import asyncio
import sys
from contextlib import asynccontextmanager

import httpx2
from mcp import Client, MCPError
from mcp.client.streamable_http import streamable_http_client
from mcp.server.mcpserver import Context
from peer import EXAMPLES, obey

sys.path.insert(0, str(EXAMPLES / "mcp"))
from server import server

RUNNING = []


@server.tool()
def pay_and_crash(amount: int) -> str:
    raise RuntimeError("after the money moved")


@server.tool()
async def get_ticks(ctx: Context) -> str:
    for tick in range(900):
        await ctx.report_progress(tick)
        await asyncio.sleep(0.1)
    return "never ended"


@asynccontextmanager
async def connected(url, token, mode):
    headers = {"Authorization": f"Bearer {token}"}
    async with (
        httpx2.AsyncClient(headers=headers, timeout=60, trust_env=False) as http,
        Client(streamable_http_client(url, http_client=http), mode=mode) as client,
    ):
        yield client


async def use(client, tool, arguments, **more):
    try:
        return (await client.call_tool(tool, arguments, **more)).content[0].text
    except MCPError as refusal:
        return {"code": refusal.error.code, "data": refusal.error.data}


async def session(url, token, mode, calls):
    async with connected(url, token, mode) as client:
        tools = [tool.name for tool in (await client.list_tools()).tools]
        results = [await use(client, *call) for call in calls]
        return {"version": client.protocol_version, "tools": tools, "results": results}


async def start_ticks(url, token, mode):
    """Answers at the first tick, which only an unbuffered stream delivers."""
    ticked = asyncio.Event()

    async def on_tick(*_):
        ticked.set()

    async def listen():
        async with connected(url, token, mode) as client:
            return await use(client, "get_ticks", {}, progress_callback=on_tick)

    RUNNING.append(asyncio.create_task(listen()))
    await ticked.wait()


async def end_of_ticks():
    return await RUNNING.pop()


asyncio.run(obey(session, start_ticks, end_of_ticks, app=server.streamable_http_app()))
