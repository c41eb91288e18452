"""RFC 9421 signatures, made by the package http-message-signatures."""

import asyncio
import datetime
import secrets

import requests
from http_message_signatures import HTTPMessageSigner, HTTPSignatureKeyResolver, algorithms
from peer import obey


async def sign(url, body, agent, key, algorithm, covered, lifetime=60):
    class Keys(HTTPSignatureKeyResolver):
        def resolve_private_key(self, key_id):
            return key.encode()

    headers = {"Content-Type": "application/json"}
    request = requests.Request("POST", url, headers, data=body).prepare()
    now = datetime.datetime.now(datetime.UTC)
    signer = HTTPMessageSigner(
        signature_algorithm=getattr(algorithms, algorithm), key_resolver=Keys()
    )
    signer.sign(
        request,
        key_id=agent,
        created=now - datetime.timedelta(seconds=30),
        expires=now + datetime.timedelta(seconds=lifetime),
        nonce=secrets.token_hex(16),
        covered_component_ids=covered,
        body=body.encode() if "content-digest" in covered else None,
    )
    return {name: value for name, value in request.headers.items() if name != "Content-Length"}


asyncio.run(obey(sign))
