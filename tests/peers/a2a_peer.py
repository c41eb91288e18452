"""The official A2A SDK on both sides: the example's worker, and a client of either version."""

import asyncio
import contextlib
import sys

import httpx
from a2a.client import A2ACardResolver, A2AClientError, ClientConfig, create_client
from a2a.helpers import get_message_text, new_text_message
from a2a.types import Role, SendMessageRequest
from peer import EXAMPLES, obey

sys.path.insert(0, str(EXAMPLES / "a2a"))
from worker import TRUST, application


async def send(url, token, version, streaming, text, claims):
    headers = {"Authorization": f"Bearer {token}"}
    async with httpx.AsyncClient(headers=headers, timeout=60, trust_env=False) as http:
        card = await A2ACardResolver(http, url).get_agent_card()
        offered = [it for it in card.supported_interfaces if it.protocol_version == version]
        del card.supported_interfaces[:]
        card.supported_interfaces.extend(offered)
        client = await create_client(card, ClientConfig(httpx_client=http, streaming=streaming))
        message = new_text_message(text, role=Role.ROLE_USER)
        message.metadata[TRUST] = claims
        try:
            # The worker prints what it gets, and standard output is for answers.
            with contextlib.redirect_stdout(sys.stderr):
                request = SendMessageRequest(message=message)
                replies = [reply async for reply in client.send_message(request)]
        except A2AClientError as refusal:
            return str(refusal)
        return get_message_text(replies[0].message)


asyncio.run(obey(send, app=application(int(sys.argv[1]))))
