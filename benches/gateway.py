#!/usr/bin/env python3
"""Measures what `attp gateway` adds to a call, on loopback. Needs Linux, nginx and Go.

One client sends the same request in turn straight to an nginx and through the gateway, over
kept-alive connections. The added time is the difference between the two at each percentile.
The baseline is an nginx whose `auth_request` goes to a second nginx, which allows everything.
"""

import argparse
import http.client
import os
import statistics
import sys
import time
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path

from rig import issuer
from rig.authority import AUDIENCE, RELEASE_BINARY, UNREACHABLE_LIMITS, Authority, read_answer
from rig.load import JSON, SECRET
from rig.process import cpu_seconds, free_port, scratch, serving

WARM_UP_CALLS = 20
# The cases alternate, so that a slow period of the machine affects them equally.
ROUNDS = 10
# Long enough for the gateway to send the outcome reports that it makes in the background.
SETTLE_SECONDS = 0.1
UPSTREAM_LOCATIONS = "location / { return 200 '{}'; }"
AUTH_REQUEST_LOCATIONS = """
proxy_http_version 1.1; proxy_set_header Connection "";
location / { auth_request /ask; proxy_pass http://service; }
location = /ask { proxy_pass http://authorizer; proxy_pass_request_body off;
    proxy_set_header Connection ""; proxy_set_header Content-Length ""; }
"""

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


@dataclass(frozen=True)
class Server:
    port: int
    pid: int


@dataclass
class Case:
    name: str
    proxy: Server
    path: str
    # The processes that the proxy asks for its decision.
    authorizer_pids: list[int]
    times: list[list[float]] = field(default_factory=list)
    cpu: list[list[float]] = field(default_factory=list)

    def run(self, upstream: Server, token: str, calls: int) -> None:
        pids = [self.proxy.pid, *self.authorizer_pids]
        with connect(upstream) as direct, connect(self.proxy) as proxied:
            before = [cpu_seconds(pid) for pid in pids]
            rounds = range(WARM_UP_CALLS + calls)
            pairs = [[timed_ms(it, self.path, token) for it in (direct, proxied)] for _ in rounds]
            time.sleep(SETTLE_SECONDS)
            spent = [cpu_seconds(pid) - start for pid, start in zip(pids, before, strict=True)]
        self.times += pairs[WARM_UP_CALLS:]
        self.cpu.append([seconds * 1e6 / len(pairs) for seconds in spent])

    def added_ms(self, percentile: int) -> float:
        direct, proxied = (statistics.quantiles(it, n=100) for it in zip(*self.times, strict=True))
        return float(proxied[percentile - 1] - direct[percentile - 1])

    def row(self) -> str:
        cpu = ", ".join(f"{statistics.median(it):,.0f}" for it in zip(*self.cpu, strict=True))
        return f"| {self.name} | {self.added_ms(50):.2f} | {self.added_ms(99):.2f} | {cpu} |"


def start_nginx(stack: ExitStack, locations: str, **upstreams: Server) -> Server:
    folder, port = scratch(stack), free_port()
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    paths = "".join(f"{kind}_temp_path tmp;" for kind in kinds)
    pools = "".join(
        f"upstream {name} {{ server 127.0.0.1:{server.port}; keepalive 4; }}"
        for name, server in upstreams.items()
    )
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}\n"
        f"http {{ access_log off; keepalive_requests 10000000; {paths} {pools}\n"
        f"server {{ listen 127.0.0.1:{port}; {locations} }} }}"
    )
    command = ["nginx", "-e", "stderr", "-c", "nginx.conf", "-p", str(folder)]
    return Server(port, stack.enter_context(serving(command, port, folder)))


def start_gateway(authority: Authority, upstream: Server, waits: bool, stack: ExitStack) -> Server:
    port = free_port()
    (authority.folder / "gateway.toml").write_text(
        f'listen = "127.0.0.1:{port}"\nupstream = "http://127.0.0.1:{upstream.port}"\n'
        f'authority = "http://127.0.0.1:{authority.port}"\naudience = "{AUDIENCE}"\n'
        f'client_id = "shop"\nclient_secret = "{SECRET}"\n'
        f"wait_for_outcome = {str(waits).lower()}\n{RULES}"
    )
    command = serving([authority.binary, "gateway"], port, authority.folder)
    return Server(port, stack.enter_context(command))


def connect(server: Server) -> closing[http.client.HTTPConnection]:
    return closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=10))


def timed_ms(connection: http.client.HTTPConnection, path: str, token: str) -> float:
    headers = {"Authorization": f"Bearer {token}", "Content-Type": JSON}
    start = time.perf_counter()
    connection.request("POST", path, b'{"amount": 2000, "to": "Acme Ltd"}', headers)
    read_answer(connection)
    return (time.perf_counter() - start) * 1e3


def sync_ms(folder: Path) -> float:
    """The least that a durable commit takes on this disk: one page, written over and synced."""
    times = []
    with (folder / "page").open("wb", buffering=0) as file:
        for _ in range(200):
            start = time.perf_counter()
            os.pwrite(file.fileno(), bytes(4096), 0)
            os.fsync(file.fileno())
            times.append((time.perf_counter() - start) * 1e3)
            time.sleep(0.002)
    return statistics.median(times)


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("--binary", type=Path, default=RELEASE_BINARY)
    parser.add_argument("--redis", action="store_true", help="start one, and use it")
    parser.add_argument("--calls", type=int, default=3_000, help="of each case")
    options = parser.parse_args()
    calls = max(options.calls // ROUNDS, 1)
    with ExitStack() as stack:
        authority = Authority(options.binary, stack, options.redis, teams=False)
        attp = [stack.enter_context(authority.running(UNREACHABLE_LIMITS))]
        attp += [authority.redis.pid] if authority.redis else []
        [token] = authority.exchanges(issuer.tokens(1, 1)).tokens(1)
        upstream, authorizer = (
            start_nginx(stack, UPSTREAM_LOCATIONS),
            start_nginx(stack, "return 204;"),
        )
        nginx = start_nginx(stack, AUTH_REQUEST_LOCATIONS, service=upstream, authorizer=authorizer)
        quick, waiting = (start_gateway(authority, upstream, it, stack) for it in (False, True))
        cases = [
            Case("nginx with `auth_request`", nginx, "/payments", [authorizer.pid]),
            Case("A check of the agent, with no action", quick, "/me", attp),
            Case("An action with no amount", quick, "/data", attp),
            Case("A payment, with `wait_for_outcome = false`", quick, "/payments", attp),
            Case("A payment that waits for its outcome", waiting, "/payments", attp),
        ]
        for case in cases * ROUNDS:
            case.run(upstream, token, calls)
        if authority.allowed() != 3 * ROUNDS * (WARM_UP_CALLS + calls):
            sys.exit("some calls were forwarded without a decision")
        print("| Call | Added ms: median | p99 | CPU µs: proxy, authority, Redis |")
        print("|---|--:|--:|--:|", *(case.row() for case in cases), sep="\n")
        if not authority.redis:
            print(f"\nOne synced write takes {sync_ms(authority.folder):.2f} ms.")


if __name__ == "__main__":
    main()
