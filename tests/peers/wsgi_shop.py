"""A shop for gunicorn. A GET gives each payment's amount, and the port that it came from."""

import json

BOOKS = []


def application(environ, start_response):
    if environ["REQUEST_METHOD"] == "POST":
        payment = json.load(environ["wsgi.input"])
        BOOKS.append({"amount": payment["amount"], "port": environ["REMOTE_PORT"]})
    body = json.dumps(BOOKS).encode()
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]
