"""Load from the generator in benches/load, which checks every answer."""

import base64
import functools
import json
import secrets
import tempfile
import urllib.parse
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from .process import CACHE, ROOT, Command, output

CONNECTIONS = 64
SECRET = secrets.token_hex(16)
FORM = "application/x-www-form-urlencoded"
JSON = "application/json"
HAS_TOKEN = '"access_token":"'
IS_ACTIVE = '"active":true'
_EXCHANGE = urllib.parse.urlencode(
    {
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
    }
)


@dataclass(frozen=True)
class Route:
    """Where requests go, and the text that a successful response must and must not contain."""

    port: int
    path: str
    expect: tuple[str, ...]
    reject: tuple[str, ...] = ()
    client: str | None = None
    content_type: str = FORM

    def headers(self) -> dict[str, str]:
        headers = {"Content-Type": self.content_type}
        if self.client:
            credentials = base64.b64encode(f"{self.client}:{SECRET}".encode()).decode()
            headers["Authorization"] = f"Basic {credentials}"
        return headers


@dataclass(frozen=True)
class Report:
    requests: int
    # The first request on each connection is not timed. Its CPU time is in `cpu_seconds`.
    untimed: int
    seconds: float
    p50_ms: float
    p99_ms: float
    cpu_seconds: float

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


class Load:
    """Bodies for a route. In each, `@id` becomes a new id and `@pick` one of `picks`."""

    def __init__(
        self, route: Route, folder: Path, bodies: Iterable[str], picks: Iterable[str] = ()
    ) -> None:
        self._folder = Path(tempfile.mkdtemp(dir=folder))
        self.size = _write_lines(self._folder / "bodies", bodies)
        self._flags = [f"-port={route.port}", f"-path={route.path}", "-bodies=bodies"]
        self._flags += [f"-header={name}: {value}" for name, value in route.headers().items()]
        self._flags += [f"-expect={text}" for text in route.expect]
        self._flags += [f"-reject={text}" for text in route.reject]
        if _write_lines(self._folder / "picks", picks):
            self._flags.append("-picks=picks")

    def send(
        self,
        seconds: float | None = None,
        count: int | None = None,
        rate: float | None = None,
        under: Command = (),
        connections: int = CONNECTIONS,
    ) -> Report:
        """Goes round the bodies until `seconds` or `count` is reached, whichever is first."""
        limits = {"for": seconds and f"{seconds}s", "count": count, "rate": rate}
        flags = [f"-{flag}={value}" for flag, value in limits.items() if value]
        return self._run(under, [f"-connections={connections}", *flags])

    def tokens(self, count: int) -> list[str]:
        """The access tokens that `count` requests are answered with."""
        self._run((), [f"-count={count}", "-save=answers"])
        with (self._folder / "answers").open() as answers:
            return [json.loads(answer)["access_token"] for answer in answers]

    def _run(self, under: Command, flags: list[str]) -> Report:
        command = [*under, generator(), "send", *self._flags, *flags]
        return Report(**json.loads(output(command, self._folder)))


def exchanges(route: Route, folder: Path, subject_tokens: Iterable[str]) -> Load:
    return Load(route, folder, (f"{_EXCHANGE}&subject_token={token}" for token in subject_tokens))


def introspections(route: Route, folder: Path, tokens: Iterable[str]) -> Load:
    return Load(route, folder, (f"token={token}" for token in tokens))


@functools.cache
def generator() -> Path:
    """Built once for each version of its source."""
    source = ROOT / "benches/load"
    version = zlib.crc32(b"".join(file.read_bytes() for file in sorted(source.glob("*.go"))))
    binary = CACHE / f"load-{version:08x}"
    if not binary.exists():
        output(["go", "build", "-buildvcs=false", "-o", binary, "."], source)
    return binary


def _write_lines(path: Path, lines: Iterable[str]) -> int:
    count = 0
    with path.open("w", encoding="utf-8") as file:
        for line in lines:
            file.write(f"{line}\n")
            count += 1
    return count
