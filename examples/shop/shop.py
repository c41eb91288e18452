"""A resource server that lets the authority decide what an agent may do.

    GET  /whoami     the caller's live trust
    POST /payments   {"amount": 2500, "to": "Acme Ltd"}, in cents; honours Idempotency-Key

It needs only Python. Settings: SHOP_LISTEN, SHOP_AUTHORITY, SHOP_CLIENT_ID, SHOP_CLIENT_SECRET.
"""

import base64
import json
import os
import uuid
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode
from urllib.request import Request, urlopen

Json = dict[str, Any]

LISTEN = os.environ.get("SHOP_LISTEN", "127.0.0.1:3000")
AUTHORITY = os.environ.get("SHOP_AUTHORITY", "http://127.0.0.1:8470")
CLIENT_ID = os.environ.get("SHOP_CLIENT_ID", "shop")
CLIENT_SECRET = os.environ["SHOP_CLIENT_SECRET"]
MAX_BODY_BYTES = 16 * 1024


class Refusal(Exception):
    """Ends a request with this status and message."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def ask(path: str, body: Json, *, form: bool = False) -> Json:
    """Calls the authority. No answer is never a yes."""
    credentials = f"{quote_plus(CLIENT_ID)}:{quote_plus(CLIENT_SECRET)}"
    headers = {
        "Authorization": "Basic " + base64.b64encode(credentials.encode()).decode(),
        "Content-Type": "application/x-www-form-urlencoded" if form else "application/json",
    }
    data = urlencode(body) if form else json.dumps(body)
    try:
        with urlopen(Request(AUTHORITY + path, data.encode(), headers), timeout=5) as response:
            answer: Json = json.load(response)
            return answer
    except HTTPError as error:
        if error.code in (400, 409) and not form:
            raise Refusal(error.code, json.load(error)["detail"]) from error
        raise Refusal(503, f"the authority answered {error.code}") from error
    except OSError as error:
        raise Refusal(503, "the authority cannot be reached") from error


class Shop(BaseHTTPRequestHandler):
    timeout = 10

    def do_GET(self) -> None:
        self.serve({"/whoami": self.whoami, "/healthz": lambda: (200, {"status": "ok"})})

    def do_POST(self) -> None:
        self.serve({"/payments": self.pay})

    def whoami(self) -> tuple[int, Json]:
        token = ask("/oauth/introspect", {"token": self.token()}, form=True)
        if not token["active"]:
            raise Refusal(401, "the token is not active, or is not for this shop")
        return 200, {"agent": token["sub"], "attp": token["attp"]}

    def pay(self) -> tuple[int, Json]:
        order = self.order()
        action = {
            "token": self.token(),
            "actionId": self.headers.get("Idempotency-Key") or str(uuid.uuid4()),
            "action": "payment_initiate",
            "magnitude": order["amount"],
            "counterparty": order["to"],
        }
        decision = ask("/v1/actions", action)
        if decision["decision"] != "allow":
            return (202 if decision["decision"] == "review" else 403), decision
        # A real shop moves the money here, once per actionId, and reports "failed" if it could not.
        outcome = ask(f"/v1/actions/{decision['decisionId']}/outcome", {"status": "success"})
        return 200, decision | outcome

    def token(self) -> str:
        scheme, _, token = self.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not token:
            raise Refusal(401, "send a bearer token")
        return token

    def order(self) -> Json:
        try:
            length = int(self.headers.get("Content-Length", "0"))
            if not 0 <= length <= MAX_BODY_BYTES:
                raise Refusal(413, f"the body is limited to {MAX_BODY_BYTES} bytes")
            order = json.loads(self.rfile.read(length))
            return {"amount": order["amount"], "to": order["to"]}
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise Refusal(400, 'send {"amount": CENTS, "to": NAME}') from error

    def serve(self, routes: dict[str, Callable[[], tuple[int, Json]]]) -> None:
        try:
            if self.path not in routes:
                raise Refusal(404, "try GET /whoami or POST /payments")
            status, body = routes[self.path]()
        except Refusal as refusal:
            status, body = refusal.status, {"error": str(refusal)}
        data = json.dumps(body).encode() + b"\n"
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data)))
        if status == 401:
            self.send_header("WWW-Authenticate", "Bearer")
        self.end_headers()
        self.wfile.write(data)


if __name__ == "__main__":
    host, _, port = LISTEN.rpartition(":")
    ThreadingHTTPServer((host, int(port)), Shop).serve_forever()
