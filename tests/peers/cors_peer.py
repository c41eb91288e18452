"""Real MCP, GraphQL and A2A servers on one port, behind Starlette's CORS middleware."""

import asyncio
import sys

from ariadne import MutationType, make_executable_schema
from ariadne.asgi import GraphQL
from mcp.server.mcpserver import MCPServer
from peer import EXAMPLES, obey
from starlette.middleware.cors import CORSMiddleware

sys.path.insert(0, str(EXAMPLES / "a2a"))
import worker

SCHEMA = "type Query { balance: Int } type Mutation { pay(amount: Int!): String }"
ORIGINS = []
mcp, mutation = MCPServer("shop"), MutationType()


@mcp.tool()
def pay(amount: int) -> str:
    return f"paid {amount}"


async def allow(origin):
    ORIGINS.append(origin)


mutation.set_field("pay", lambda *_, amount: pay(amount))
shop = mcp.streamable_http_app(json_response=True, stateless_http=True)
shop.add_route("/graphql", GraphQL(make_executable_schema(SCHEMA, mutation)))
shop.routes.extend(worker.application(int(sys.argv[1])).routes)
# The worker prints what it gets, and standard output is for answers.
worker.print = lambda *_, **__: None
app = CORSMiddleware(shop, ORIGINS, allow_methods=["*"], allow_headers=["*"])
asyncio.run(obey(allow, app=app))
