"""An MCP server that knows nothing of ATTP but one header. Needs the package `mcp`.

python server.py &
SHOP_SECRET=... attp gateway --config gateway.toml
"""

from mcp.server.mcpserver import Context, MCPServer

server = MCPServer("shop")


@server.tool()
def send_payment(amount: str, to: str, ctx: Context) -> str:
    """Pays an amount in dollars, such as "12.50"."""
    agent = (ctx.headers or {}).get("x-attp-agent-id")
    return f"{agent} paid {amount} to {to}"


@server.tool()
def get_price(item: str) -> str:
    """What an item costs."""
    return f"{item} costs 12.50"


if __name__ == "__main__":
    server.run("streamable-http", host="127.0.0.1", port=3000)
