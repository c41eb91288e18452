#!/usr/bin/env python3
"""Measures decisions on a real `attp serve`, on loopback. Needs Linux, wrk and openssl.

history     the cost of one decision after a million actions, and after a thousand
throughput  exchanges, introspections and decisions a second, for one principal
"""

import argparse
import base64
import http.client
import itertools
import json
import re
import secrets
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.parse
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

SECRET = secrets.token_hex(16)
BASIC = "Basic " + base64.b64encode(f"shop:{SECRET}".encode()).decode()
FORM = "application/x-www-form-urlencoded"
ISSUER = "https://issuer.example"
MOST = 2**53 - 1
YOUNG_ACTIONS = 1_000
ROUNDS = 10
DECISIONS_PER_ROUND = 100
ALLOWED_RATIO = 1.5

# No limit is ever met, so that every decision takes the longest path: it is allowed.
CONFIG = f"""
[[oidc]]
name = "bench"
issuer = "{ISSUER}"
audiences = ["attp"]
jwks_file = "keys.json"
scopes = ["payment_initiate", "data_read"]
principal_claim = "/team"

[[clients]]
id = "shop"
secret = "{SECRET}"
audiences = ["https://shop.example"]

[policy]
token_lifetime_seconds = 7200
tokens_per_minute = 100000000

[policy.l3]
daily_cents = {MOST}
shared_daily_cents = {MOST}
calls_per_minute = 100000000
"""

# Sends the lines of a file in turn, with a fresh id and one of 5,000 payees filled in.
# Lines with nothing to fill in are formatted once, since wrk shares the server's cores.
WRK_SCRIPT = """
local bodies, ready, sent, run = {}, {}, 0, nil
function init(args)
  for line in io.lines(args[1]) do
    bodies[#bodies + 1] = line
    if not line:find("@id") then ready[#bodies] = wrk.format("POST", nil, nil, line) end
  end
  run = args[2]
end
function request()
  sent = sent + 1
  if ready[1] then return ready[sent % #bodies + 1] end
  local body = bodies[sent % #bodies + 1]:gsub("@id", run .. sent):gsub("@payee", sent % 5000)
  return wrk.format("POST", nil, nil, body)
end
"""


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def openssl(*arguments: str | Path, given: bytes = b"") -> bytes:
    command = ["openssl", *arguments]
    return subprocess.run(command, input=given, capture_output=True, check=True).stdout


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def serving(command: list[str], port: int, folder: Path) -> Iterator[int]:
    """Runs a server, and yields its process id once it listens."""
    with (folder / f"{port}.log").open("w+") as log:
        server = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        try:
            while server.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            else:
                sys.exit(f"{command[0]} did not start: {Path(log.name).read_text()}")
            yield server.pid
        finally:
            server.kill()
            server.wait()


class Authority:
    def __init__(self, binary: Path, redis: bool, stack: ExitStack) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.pids: list[int] = []
        self.serial = itertools.count()
        self.key = self.folder / "issuer.pem"
        self.key.write_bytes(openssl("genrsa", "2048"))
        modulus = openssl("rsa", "-in", self.key, "-noout", "-modulus").decode()
        jwk = {"kty": "RSA", "kid": "k", "e": "AQAB"}
        jwk["n"] = base64url(bytes.fromhex(modulus.partition("=")[2]))
        (self.folder / "keys.json").write_text(json.dumps({"keys": [jwk]}))

        store = "embedded"
        if redis:
            port = free_port()
            command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port)]
            command += ["--appendonly", "yes", "--save", ""]
            self.pids.append(stack.enter_context(serving(command, port, self.folder)))
            store = f"redis://127.0.0.1:{port}"
        self.port = free_port()
        top = f'listen = "127.0.0.1:{self.port}"\nstore = "{store}"\n'
        (self.folder / "attp.toml").write_text(top + CONFIG)
        command = [str(binary.resolve()), "serve"]
        self.pids.append(stack.enter_context(serving(command, self.port, self.folder)))
        self.connection = http.client.HTTPConnection("127.0.0.1", self.port)

    def send(self, path: str, body: str | None = None, kind: str = FORM) -> str:
        headers = {"Authorization": BASIC, "Content-Type": kind}
        self.connection.request("POST" if body else "GET", path, body, headers)
        response = self.connection.getresponse()
        text = response.read().decode()
        if response.status != 200:
            sys.exit(f"{path} answered {response.status}: {text}")
        return text

    def exchange_body(self, agent: str, principal: str) -> str:
        now = int(time.time())
        claims = {"iss": ISSUER, "sub": agent, "team": principal, "aud": "attp"}
        rest = {"iat": now, "exp": now + 7200, "realm_access": {"roles": ["attp-l3"]}}
        parts = [{"alg": "RS256", "kid": "k"}, claims | rest]
        signed = ".".join(base64url(json.dumps(part).encode()) for part in parts)
        signature = openssl("dgst", "-sha256", "-sign", self.key, given=signed.encode())
        form = {
            "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
            "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
            "subject_token": f"{signed}.{base64url(signature)}",
        }
        return urllib.parse.urlencode(form)

    def action_body(self, agent: str, principal: str) -> str:
        issued = self.send("/oauth/token", self.exchange_body(agent, principal))
        action = {"actionId": "@id", "action": "payment_initiate", "magnitude": 2000}
        token = json.loads(issued)["access_token"]
        return json.dumps(action | {"counterparty": "payee @payee", "token": token})

    def decide(self, body: str) -> tuple[float, float]:
        """Returns the microseconds that one decision took: on the clock, and of CPU."""
        serial = str(next(self.serial))
        body = body.replace("@id", serial).replace("@payee", serial)
        cpu, start = self.cpu_us(), time.perf_counter()
        self.send("/v1/actions", body, "application/json")
        return (time.perf_counter() - start) * 1e6, self.cpu_us() - cpu

    def load(self, path: str, kind: str, bodies: list[str], seconds: int) -> float:
        """Returns the requests answered a second."""
        (self.folder / "bodies").write_text("\n".join(bodies))
        (self.folder / "load.lua").write_text(WRK_SCRIPT)
        command = ["wrk", "-t1", "-c64", f"-d{seconds}s", "-s", "load.lua"]
        command += ["-H", f"Authorization: {BASIC}", "-H", f"Content-Type: {kind}"]
        command += [f"http://127.0.0.1:{self.port}{path}", "--", "bodies"]
        command += [secrets.token_hex(8)]
        report = subprocess.check_output(command, cwd=self.folder, text=True)
        if "Non-2xx" in report or "Socket errors" in report:
            sys.exit(report)
        # It may have idled past the server's patience.
        self.connection.close()
        return float(re.findall(r"Requests/sec:\s*(\S+)", report)[0])

    def allowed(self) -> int:
        """The decisions so far, which must all have been allowed."""
        pattern = r'attp_decisions_total\{code="(.*)"\} (\d+)'
        counts = dict(re.findall(pattern, self.send("/metrics")))
        if counts.keys() - {"allow"}:
            sys.exit(f"some actions were refused: {counts}")
        return int(counts.get("allow", 0))

    def cpu_us(self) -> float:
        tasks = (Path(f"/proc/{pid}/task").glob("*/schedstat") for pid in self.pids)
        files = itertools.chain.from_iterable(tasks)
        return sum(int(file.read_text().split()[0]) for file in files) / 1e3


def history(authority: Authority, actions: int) -> bool:
    old = authority.action_body("old", "old")
    while (done := authority.allowed()) < actions:
        print(f"\r{done:,} of {actions:,} actions", end="", file=sys.stderr)
        authority.load("/v1/actions", "application/json", [old], 3)
    print(file=sys.stderr)

    # One at a time, so that no batch shares the cost of loading and saving the history.
    # Each round has a new young agent, so that it stays young.
    samples: tuple[list[tuple[float, float]], ...] = ([], [])
    for number in range(ROUNDS):
        young = authority.action_body(f"young-{number}", f"young-{number}")
        for _ in range(YOUNG_ACTIONS):
            authority.decide(young)
        for _ in range(DECISIONS_PER_ROUND):
            for body, taken in zip((young, old), samples, strict=True):
                taken.append(authority.decide(body))
    authority.allowed()

    within = True
    for column, name in enumerate(["latency", "server CPU"]):
        few, many = (statistics.median(s[column] for s in taken) for taken in samples)
        print(
            f"median {name}: {few:.0f} us after {YOUNG_ACTIONS:,} actions, "
            f"{many:.0f} us after {done:,}: {many / few:.2f} times"
        )
        within &= many <= ALLOWED_RATIO * few
    return within


def throughput(authority: Authority, agents: int, seconds: int) -> None:
    names = [f"agent-{number}" for number in range(agents)]
    exchanges = [authority.exchange_body(name, "one") for name in names]
    actions = [authority.action_body(name, "one") for name in names]
    tokens = authority.load("/oauth/token", FORM, exchanges, seconds)
    asked = [f"token={json.loads(action)['token']}" for action in actions]
    answers = authority.load("/oauth/introspect", FORM, asked, seconds)
    if not all(json.loads(authority.send("/oauth/introspect", a))["active"] for a in asked):
        sys.exit("some tokens were inactive")
    decisions = authority.load("/v1/actions", "application/json", actions, seconds)
    authority.allowed()
    print(f"{tokens:,.0f} exchanges/s, {answers:,.0f} introspections/s,", end=" ")
    print(f"{decisions:,.0f} decisions/s", end=" ")
    print(f"({decisions / tokens:.0%}) with {agents} agents")


def main() -> int:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("what", choices=["history", "throughput"])
    parser.add_argument("--binary", type=Path, default=Path("target/release/attp"))
    parser.add_argument("--redis", action="store_true", help="start one, and use it")
    parser.add_argument("--actions", type=int, default=1_000_000, help="for history")
    parser.add_argument("--agents", type=int, default=100, help="for throughput")
    parser.add_argument("--seconds", type=int, default=10, help="for throughput")
    options = parser.parse_args()
    with ExitStack() as stack:
        authority = Authority(options.binary, options.redis, stack)
        if options.what == "history":
            return 0 if history(authority, options.actions) else 1
        throughput(authority, options.agents, options.seconds)
    return 0


if __name__ == "__main__":
    sys.exit(main())
