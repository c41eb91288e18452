#!/usr/bin/env python3
"""Measures what `attp gateway` adds to a call, on loopback. Needs Linux, nginx and Go.

One client sends the same request in turn straight to an nginx and through the gateway, over
kept-alive connections. The added time is the difference between the two at each percentile.
It exits 1 if a call that waits only for its decision gains 2 ms or more at the median.
"""

import argparse
import http.client
import statistics
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from rig import issuer
from rig.authority import AUDIENCE, RELEASE_BINARY, UNREACHABLE_LIMITS, Authority, read_answer
from rig.load import JSON, SECRET
from rig.process import free_port, serving

WARM_UP = 200
TARGET_MS = 2.0
# A path, the gateway's wait_for_outcome, and what that makes of a call.
KINDS = [
    ("/me", False, "a check of the agent, no action"),
    ("/data", False, "an action with no amount"),
    ("/payments", False, "a payment, with wait_for_outcome = false"),
    ("/payments", True, "a payment that also waits for its outcome"),
]

RULES = """
[[rules]]
match = "POST /me"

[[rules]]
match = "POST /data"
action = "data_read"

[[rules]]
match = "POST /payments"
action = "payment_initiate"
magnitude = "/amount"
counterparty = "/to"
"""


def start_upstream(folder: Path, stack: ExitStack) -> int:
    port = free_port()
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    paths = "".join(f"{kind}_temp_path tmp;" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}\n"
        f"http {{ access_log off; keepalive_requests 10000000; {paths}\n"
        f"server {{ listen 127.0.0.1:{port}; return 200 '{{}}'; }} }}"
    )
    command = ["nginx", "-e", "stderr", "-c", "nginx.conf", "-p", str(folder)]
    stack.enter_context(serving(command, port, folder))
    return port


def start_gateway(authority: Authority, upstream: int, waits: bool, stack: ExitStack) -> int:
    port = free_port()
    (authority.folder / "gateway.toml").write_text(
        f'listen = "127.0.0.1:{port}"\nupstream = "http://127.0.0.1:{upstream}"\n'
        f'authority = "http://127.0.0.1:{authority.port}"\naudience = "{AUDIENCE}"\n'
        f'client_id = "shop"\nclient_secret = "{SECRET}"\n'
        f"wait_for_outcome = {str(waits).lower()}\n{RULES}"
    )
    stack.enter_context(serving([authority.binary, "gateway"], port, authority.folder))
    return port


def timed_ms(connection: http.client.HTTPConnection, path: str, token: str) -> float:
    headers = {"Authorization": f"Bearer {token}", "Content-Type": JSON}
    start = time.perf_counter()
    connection.request("POST", path, b'{"amount": 2000, "to": "Acme Ltd"}', headers)
    read_answer(connection)
    return (time.perf_counter() - start) * 1e3


def main() -> int:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--binary", type=Path, default=RELEASE_BINARY)
    parser.add_argument("--redis", action="store_true", help="start one, and use it")
    parser.add_argument("--calls", type=int, default=3_000, help="of each kind")
    options = parser.parse_args()
    with ExitStack() as stack:
        authority = Authority(options.binary, stack, options.redis, teams=False)
        stack.enter_context(authority.running(UNREACHABLE_LIMITS))
        [token] = authority.exchanges(issuer.tokens(1, 1)).tokens(1)
        upstream = start_upstream(authority.folder, stack)
        gateways = [start_gateway(authority, upstream, waits, stack) for waits in (False, True)]
        worst = 0.0
        for path, waits, kind in KINDS:
            ports = [upstream, gateways[waits]]
            connections = [http.client.HTTPConnection("127.0.0.1", it, timeout=10) for it in ports]
            rounds = range(WARM_UP + options.calls)
            pairs = [[timed_ms(it, path, token) for it in connections] for _ in rounds][WARM_UP:]
            direct, proxied = (statistics.quantiles(it, n=100) for it in zip(*pairs, strict=True))
            median, p99 = (proxied[at] - direct[at] for at in (49, 98))
            print(f"{kind}: adds {median:.2f} ms at the median and {p99:.2f} ms at p99")
            worst = worst if waits else max(worst, median)
        if authority.allowed() != 3 * (WARM_UP + options.calls):
            sys.exit("some calls were forwarded without a decision")
    return 0 if worst < TARGET_MS else 1


if __name__ == "__main__":
    sys.exit(main())
