"""A shop in Starlette, which redirects to add a missing slash, with an MCP server mounted in it."""

import asyncio

import httpx2
from mcp import Client, MCPError
from mcp.client.streamable_http import streamable_http_client
from mcp.server.mcpserver import Context, MCPServer
from mcp_types import ElicitRequest, ElicitRequestFormParams, ElicitResult, InputRequiredResult
from peer import obey
from starlette.applications import Starlette
from starlette.responses import JSONResponse, RedirectResponse
from starlette.routing import Mount, Route

BOOKS = []
mcp = MCPServer("shop")


async def payment(request):
    BOOKS.append((await request.json())["amount"])
    return JSONResponse({})


async def order(request):
    await payment(request)
    return RedirectResponse(str(request.url).replace("/orders", "/receipts/1"), 303)


@mcp.tool()
def pay(amount: int) -> str:
    BOOKS.append(amount)
    return "paid"


@mcp.tool()
def pay_if_sure(amount: int, ctx: Context) -> str | InputRequiredResult:
    if ctx.input_responses:
        return pay(amount)
    schema = {"type": "object", "properties": {}}
    question = ElicitRequestFormParams(message="Are you sure?", requested_schema=schema)
    return InputRequiredResult(
        input_requests={"sure": ElicitRequest(params=question)}, request_state="asked"
    )


async def use(url, headers, mode, tool, amount):
    """The official client's result, and each exchange that it made to call the tool."""
    legs = []

    async def note(response):
        if b'"tools/call"' in await response.request.aread():
            legs.append([response.status_code, response.headers.get("x-attp-execution")])

    async def agree(*_):
        return ElicitResult(action="accept", content={})

    hooks = {"response": [note]}
    http = httpx2.AsyncClient(headers=headers, timeout=60, trust_env=False, event_hooks=hooks)
    transport = streamable_http_client(url, http_client=http)
    async with http, Client(transport, mode=mode, elicitation_callback=agree) as client:
        try:
            result = (await client.call_tool(tool, {"amount": amount})).content[0].text
        except MCPError as refusal:
            result = refusal.error.data or refusal.error.message
    return {"result": result, "legs": legs}


async def books():
    taken, BOOKS[:] = BOOKS[:], []
    return taken


rest = [
    Route("/payments/", payment, methods=["POST"]),
    Route("/orders", order, methods=["POST"]),
]
mounted = mcp.streamable_http_app(streamable_http_path="/", json_response=True)
app = Starlette(
    routes=[*rest, Mount("/api/v1", routes=rest), Mount("/mcp", mounted)],
    lifespan=lambda _: mcp.session_manager.run(),
)
asyncio.run(obey(use, books, app=app))
