"""The official A2A SDK on both sides: the example's application, with tasks that take a while."""

import asyncio
import sys
from collections import defaultdict

import httpx
from a2a import types
from a2a.client import A2ACardResolver, ClientConfig, create_client
from a2a.helpers import new_task, new_text_message
from a2a.server.agent_execution import AgentExecutor
from a2a.server.tasks import TaskUpdater
from a2a.utils.errors import A2AError
from google.protobuf.json_format import MessageToDict
from peer import EXAMPLES, obey

sys.path.insert(0, str(EXAMPLES / "a2a"))
from worker import application

# For each task, the name of the TaskUpdater's method that is to end it.
ENDS = defaultdict(asyncio.Queue)


class SlowWorker(AgentExecutor):
    async def execute(self, context, event_queue):
        ids = context.task_id, context.context_id
        await event_queue.enqueue_event(new_task(*ids, types.TaskState.TASK_STATE_WORKING))
        await getattr(TaskUpdater(event_queue, *ids), await ENDS[context.task_id].get())()

    async def cancel(self, context, event_queue):
        await TaskUpdater(event_queue, context.task_id, context.context_id).cancel()


async def end(task, how):
    ENDS[task].put_nowait(how)


async def perform(client, verb, task):
    match verb:
        case "send":
            message = new_text_message("pay", role=types.Role.ROLE_USER, task_id=task)
            message.metadata["amount"] = "100"
            at_once = types.SendMessageConfiguration(return_immediately=True)
            request = types.SendMessageRequest(message=message, configuration=at_once)
            [reply] = [reply async for reply in client.send_message(request)]
            return reply.task
        case "get":
            return await client.get_task(types.GetTaskRequest(id=task))
        case "list":
            return await client.list_tasks(types.ListTasksRequest())
        case "cancel":
            return await client.cancel_task(types.CancelTaskRequest(id=task))


async def call(url, headers, version, verb, task=None):
    """The result or the error's name, and the headers that came with it."""
    answer = {}

    async def note(response):
        answer["headers"] = dict(response.headers)

    async with httpx.AsyncClient(
        headers=headers, timeout=60, trust_env=False, event_hooks={"response": [note]}
    ) as http:
        card = await A2ACardResolver(http, url).get_agent_card()
        offered = [it for it in card.supported_interfaces if it.protocol_version == version]
        del card.supported_interfaces[:]
        card.supported_interfaces.extend(offered)
        client = await create_client(card, ClientConfig(httpx_client=http, streaming=False))
        try:
            answer["result"] = MessageToDict(await perform(client, verb, task))
        except A2AError as error:
            answer["error"] = f"{type(error).__name__}: {error}"
    return answer


asyncio.run(obey(call, end, app=application(int(sys.argv[1]), SlowWorker())))
