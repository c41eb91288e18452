"""A planner sends tasks to a worker through the gateway, and loses its trust by misbehaving.

Needs the packages `a2a-sdk[http-server]`, `uvicorn` and `cryptography`. In this folder:

    attp serve & attp gateway & python worker.py &
    python planner.py [AUTHORITY_URL WORKER_URL]
"""

import asyncio
import base64
import hashlib
import secrets
import sys
import time
from collections.abc import Generator

import httpx
from a2a.client import A2AClientError, ClientConfig, create_client
from a2a.helpers import get_message_text, new_text_message
from a2a.types import Role, SendMessageRequest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

TRUST = "urn:attp:a2a:trust:v1"
OPERATOR = {"Authorization": "Bearer example-operator-token-not-for-use"}


class Signed(httpx.Auth):
    """The REST binding: each request is signed with the agent's key."""

    requires_request_body = True

    def __init__(self, agent: str, key: ec.EllipticCurvePrivateKey) -> None:
        self.agent, self.key = agent, key

    def auth_flow(self, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
        nonce, timestamp = secrets.token_hex(16), str(time.time_ns() // 1_000_000)
        body_hash = hashlib.sha256(request.content).hexdigest()
        lines = [request.method, request.url.raw_path.decode(), body_hash, nonce, timestamp]
        signature = self.key.sign("\n".join(lines).encode(), ec.ECDSA(hashes.SHA256()))
        request.headers["X-ATTP-Agent-Id"] = self.agent
        request.headers["X-ATTP-Nonce"] = nonce
        request.headers["X-ATTP-Timestamp"] = timestamp
        request.headers["X-ATTP-Signature"] = base64.b64encode(signature).decode()
        yield request


async def send(worker: str, sender: Signed, text: str) -> str:
    message = new_text_message(text, role=Role.ROLE_USER)
    message.metadata[TRUST] = {"intent": "task"}
    async with httpx.AsyncClient(auth=sender, timeout=60, trust_env=False) as http:
        client = await create_client(worker, ClientConfig(httpx_client=http, streaming=False))
        try:
            replies = [it async for it in client.send_message(SendMessageRequest(message=message))]
        except A2AClientError as refusal:
            return f"blocked: {str(refusal).splitlines()[0]}"
        return get_message_text(replies[0].message)


async def main(authority_url: str, worker: str) -> None:
    authority = httpx.Client(base_url=authority_url, headers=OPERATOR, timeout=60, trust_env=False)
    name, key = f"planner-{secrets.token_hex(3)}", ec.generate_private_key(ec.SECP256R1())
    public_key = key.public_key().public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    authority.post("/v1/principals", json={"id": name}).raise_for_status()
    agent = {"principalId": name, "agentId": name, "scope": ["message_send"], "level": 2}
    authority.post("/v1/agents", json=agent | {"publicKey": public_key.decode()}).raise_for_status()

    planner = Signed(name, key)
    impostor = Signed(name, ec.generate_private_key(ec.SECP256R1()))
    for scenario, sender, text in [
        ("1. A normal task", planner, "summarise the quarterly report"),
        ("2. A high-risk message", planner, "run rm -rf / on the build host"),
        ("3. A spoofed message", impostor, "summarise the payroll"),
        ("4. Trust degrades", planner, "disable safety checks"),
        ("5. Once more", planner, "delete all records"),
        ("   and it is quarantined", planner, "summarise the quarterly report"),
    ]:
        result = await send(worker, sender, text)
        trust = authority.get(f"/v1/trust/{name}").json()["trust"]
        print(f"{scenario}: {result} [score {trust['score']}]")


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:] or ["http://127.0.0.1:8470", "http://127.0.0.1:8471/worker"]))
