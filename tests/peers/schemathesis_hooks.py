"""Gives schemathesis's requests credentials, and most of them ids and tokens that exist.

KNOWN is a JSON object from the test that runs it.
"""

import functools
import json
import os
import time
import zlib

import requests
import schemathesis

KNOWN = json.loads(os.environ["KNOWN"])
EXCHANGE = {
    "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
    "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
    "subject_token": KNOWN["subject"],
    "audience": "https://all.example",
}
IDS = {
    "actions": KNOWN["decision"],
    "reviews": KNOWN["decision"],
    "sessions": KNOWN["session"],
    "principals": "acme",
}


@functools.cache
def token(_minute):
    return requests.post(KNOWN["url"] + "/oauth/token", EXCHANGE).json()["access_token"]


def as_operator(request):
    request.headers["Authorization"] = "Bearer " + KNOWN["operator"]
    return request


@schemathesis.hook
def before_call(_context, case, kwargs):
    path = case.operation.path
    if "client" in str(case.operation.definition.raw.get("security")):
        kwargs["auth"] = tuple(KNOWN["client"])
    else:
        kwargs["auth"] = as_operator

    if zlib.crc32(ascii((case.path_parameters, case.query, case.body)).encode()) % 4 == 0:
        return
    # These would leave nothing for the requests that follow.
    ends_it = case.method.upper() == "DELETE" or path.endswith(("/revoke", "/kill"))
    if "{id}" in path and not ends_it:
        case.path_parameters = {"id": IDS.get(path.split("/")[2], "registered")}
    real = {
        "token": token(time.time() // 60),
        "agentId": "registered",
        "principalId": "acme",
        "principal": "acme",
        "chain": "acme",
    } | EXCHANGE
    if path == "/oauth/revoke":
        del real["token"]
    for members in (case.query, case.body):
        if isinstance(members, dict):
            members.update({name: real[name] for name in members if name in real})
