"""An A2A agent that is reached only through the gateway. See planner.py for how to run it."""

import sys

import uvicorn
from a2a.helpers import new_text_message
from a2a.server.agent_execution import AgentExecutor, RequestContext
from a2a.server.context import ServerCallContext
from a2a.server.events import EventQueue
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes, create_rest_routes
from a2a.server.tasks import InMemoryTaskStore
from a2a.types import AgentCapabilities, AgentCard, AgentInterface
from starlette.applications import Starlette

TRUST = "urn:attp:a2a:trust:v1"


class Worker(AgentExecutor):
    async def execute(self, context: RequestContext, event_queue: EventQueue) -> None:
        assert context.message
        sender = context.message.metadata[TRUST]
        task = context.get_user_input()
        print(f"from {sender['agentId']} at L{sender['trustLevel']:.0f}: {task}", flush=True)
        await event_queue.enqueue_event(new_text_message(f"done: {task}"))

    async def cancel(self, context: RequestContext, event_queue: EventQueue) -> None:
        """Each task is done at once, so there is never one to cancel."""


def caller(context: ServerCallContext) -> str:
    """Whose tasks a call may see. By default the SDK takes all callers for one owner."""
    return context.state["headers"]["x-attp-agent-id"]


def application(port: int, executor: AgentExecutor | None = None) -> Starlette:
    url = f"http://127.0.0.1:{port}"
    card = AgentCard(
        name="worker",
        description="Does what it is told",
        version="1.0",
        supported_interfaces=[
            AgentInterface(url=f"{url}/rest", protocol_binding="HTTP+JSON", protocol_version="1.0"),
            AgentInterface(url=f"{url}/rpc", protocol_binding="JSONRPC", protocol_version="1.0"),
            AgentInterface(url=f"{url}/rpc", protocol_binding="JSONRPC", protocol_version="0.3"),
        ],
        capabilities=AgentCapabilities(streaming=True),
        default_input_modes=["text/plain"],
        default_output_modes=["text/plain"],
    )
    tasks = InMemoryTaskStore(owner_resolver=caller)
    handler = DefaultRequestHandler(executor or Worker(), tasks, card)
    routes = [
        *create_agent_card_routes(card),
        *create_jsonrpc_routes(handler, "/rpc", enable_v0_3_compat=True),
        *create_rest_routes(handler, path_prefix="/rest"),
    ]
    return Starlette(routes=routes)


if __name__ == "__main__":
    port = int(sys.argv[1]) if len(sys.argv) > 1 else 3000
    uvicorn.run(application(port), host="127.0.0.1", port=port, log_level="warning")
