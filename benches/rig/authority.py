"""A real `attp serve`, whose store and signing key outlive its process."""

import http.client
import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from . import issuer
from .load import HAS_TOKEN, IS_ACTIVE, JSON, SECRET, Load, Route, exchanges
from .process import ROOT, free_port, scratch, serving
from .redis import Redis

RELEASE_BINARY = ROOT / "target/release/attp"
AUDIENCE = "https://shop.example"
_MAX_CENTS = 2**53 - 1
# Limits that one agent cannot reach, so that every decision is an allow, the longest code path.
UNREACHABLE_LIMITS = f"""
[policy.l3]
daily_cents = {_MAX_CENTS}
calls_per_minute = 100000000
"""


class Authority:
    def __init__(self, binary: Path, stack: ExitStack, redis: bool, teams: bool) -> None:
        """With `teams` each of the issuer's teams is a principal; without, all agents share one."""
        self.binary = binary.resolve()
        self.folder = scratch(stack)
        self.redis = Redis(stack) if redis else None
        self.port = port = free_port()
        self.token = Route(port, "/oauth/token", (HAS_TOKEN,))
        self.introspection = Route(port, "/oauth/introspect", (IS_ACTIVE,), client="shop")
        self.actions = Route(
            port, "/v1/actions", ('"decision":"allow"',), ('"repeat":true',), "shop", JSON
        )
        self.claims = Route(port, "/v1/mapper/claims", ('"trust_level":3',), (), "mapper", JSON)
        self._teams = teams

    @contextmanager
    def running(
        self, tables: str = "", policy: str = "", lists: Sequence[Path] = ()
    ) -> Iterator[int]:
        """Yields the process id once it is ready. `policy` holds more keys of `[policy]`."""
        if lists:
            tables += f"[gates.sanctions]\nlists = {json.dumps([str(path) for path in lists])}\n"
        (self.folder / "attp.toml").write_text(f"{self._config()}{policy}\n{tables}")
        with serving([self.binary, "serve"], self.port, self.folder, ready="/readyz") as pid:
            yield pid

    def exchanges(self, subject_tokens: Iterable[str]) -> Load:
        return exchanges(self.token, self.folder, subject_tokens)

    def connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)

    def allowed(self) -> int:
        """Counts the decisions of this process. Exits if any was a refusal."""
        pattern = r'attp_decisions_total\{code="(.*)"\} (\d+)'
        with closing(self.connect()) as connection:
            connection.request("GET", "/metrics")
            counts = dict(re.findall(pattern, read_answer(connection)))
        if counts.keys() - {"allow"}:
            sys.exit(f"some actions were refused: {counts}")
        return int(counts.get("allow", 0))

    def _config(self) -> str:
        store = f"redis://127.0.0.1:{self.redis.port}" if self.redis else "embedded"
        return f"""
            listen = "127.0.0.1:{self.port}"
            store = "{store}"

            [[oidc]]
            name = "bench"
            issuer = "{issuer.URL}"
            audiences = ["attp"]
            jwks_file = {json.dumps(str(issuer.key_set()))}
            scopes = ["payment_initiate", "data_read"]
            principal_daily_limit = {_MAX_CENTS}
            {'principal_claim = "/team"' if self._teams else ""}

            [[clients]]
            id = "shop"
            secret = "{SECRET}"
            audiences = ["{AUDIENCE}"]

            [[clients]]
            id = "mapper"
            secret = "{SECRET}"
            mapper_for = "bench"

            [policy]
            token_lifetime_seconds = 7200
        """


def payment(token: str) -> str:
    """A body for a `Load`, whose picks come from `terms`."""
    return f'{{"token":"{token}","actionId":"order-@id","action":"payment_initiate",@pick}}'


def terms(cents: int, counterparty: str) -> str:
    return f'"magnitude":{cents},"counterparty":{json.dumps(counterparty)}'


def read_answer(connection: http.client.HTTPConnection) -> str:
    response = connection.getresponse()
    text = response.read().decode()
    if response.status != 200:
        sys.exit(f"port {connection.port} answered {response.status}: {text}")
    return text
