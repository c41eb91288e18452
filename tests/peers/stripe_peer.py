"""stripe-python as the client, and a service that pays whatever reaches it, whatever the key."""

import asyncio
import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import requests
import stripe
from peer import obey

stripe.enable_telemetry = False
BOOKS, MISHAPS, RUNNING = [], [], []
ANSWERED, GO_ON = threading.Event(), threading.Event()


class Service(BaseHTTPRequestHandler):
    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        mishap = MISHAPS.pop(0) if MISHAPS else None
        if mishap == "decline":
            return self.answer(402, {"error": {"type": "card_error", "message": "declined"}})
        BOOKS.append(form)
        if mishap == "pay and fail":
            self.answer(503, {"error": {"type": "api_error", "message": "try again"}})
        elif mishap != "pay and hang up":
            self.answer(200, {"object": "payment_intent", "id": "pi_1", "status": "succeeded"})

    def answer(self, status, document):
        body = json.dumps(document).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


async def listen(mishaps=()):
    MISHAPS.extend(mishaps)
    server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Service)
    threading.Thread(target=server.serve_forever, daemon=True).start()


def create(url, token, params, key=None):
    """How the payment ended, and each try that the library made."""
    tries = []

    def note(response, **_):
        tries.append(
            {
                "key": response.request.headers["Idempotency-Key"],
                "status": response.status_code,
                "execution": response.headers.get("X-ATTP-Execution"),
                "body": response.json(),
            }
        )
        ANSWERED.set()
        GO_ON.wait()

    with requests.Session() as session:
        session.trust_env = False
        session.hooks["response"].append(note)
        client = stripe.StripeClient(
            token,
            base_addresses={"api": url},
            max_network_retries=2,
            http_client=stripe.RequestsClient(session=session),
        )
        try:
            end = client.v1.payment_intents.create(params, {"idempotency_key": key}).status
        except stripe.StripeError as error:
            end = type(error).__name__
    return {"end": end, "tries": tries}


async def begin(**payment):
    """Answers after the first try. The library goes on at `finish`."""
    ANSWERED.clear()
    GO_ON.clear()
    RUNNING.append(asyncio.create_task(asyncio.to_thread(create, **payment)))
    await asyncio.to_thread(ANSWERED.wait, 60)


async def finish():
    GO_ON.set()
    return await RUNNING.pop()


async def pay(**payment):
    await begin(**payment)
    return await finish()


async def books():
    taken, BOOKS[:] = BOOKS[:], []
    return taken


asyncio.run(obey(listen, begin, finish, pay, books))
