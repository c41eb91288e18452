"""One measured run of one case, which is the same for the product and its peers."""

import base64
import json
import shlex
import statistics
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from rig.load import Load
from rig.process import Command, cpu_seconds, peak_memory_mb
from rig.redis import Redis

WARM_UP_SECONDS = 0.5

Figures = dict[str, float]


@dataclass(frozen=True)
class Options:
    binary: Path
    lists: Path
    seconds: float
    runs: int
    agents: int
    million: int
    warm_up: float
    perf: Path | None
    perf_options: str


@dataclass(frozen=True)
class WarmServer:
    """A warm server, and the load to measure it with."""

    load: Load
    pid: int
    redis: Redis | None = None
    # No body may be sent twice, so the run ends early if they run out.
    once: bool = False
    # The process of an attp that the server calls.
    authority: int | None = None


class Deployment(Protocol):
    """A server with its data, set up once for all its cases."""

    @contextmanager
    def ready(self, workload: str) -> Iterator[WarmServer]: ...


def measure(ready: WarmServer, options: Options, rate: float | None) -> Figures:
    pids = {"server_us": ready.pid} | ({"redis_us": ready.redis.pid} if ready.redis else {})
    pids |= {"authority_us": ready.authority} if ready.authority else {}
    stored = ready.redis.used_bytes() if ready.redis else 0
    before = {name: cpu_seconds(pid) for name, pid in pids.items()}
    count = ready.load.size if ready.once else None
    report = ready.load.send(options.seconds, count, rate, _profiler(ready.pid, options))
    spent = {name: cpu_seconds(pid) - before[name] for name, pid in pids.items()}
    spent["generator_us"] = report.cpu_seconds
    answered = report.requests + report.untimed
    figures = {name: seconds * 1e6 / answered for name, seconds in spent.items()}
    if ready.redis:
        figures["stored_bytes"] = (ready.redis.used_bytes() - stored) / answered
    return figures | {
        "rate": report.rate,
        "p50_ms": report.p50_ms,
        "p99_ms": report.p99_ms,
        "memory_mb": peak_memory_mb(ready.pid),
        "seconds": report.seconds,
    }


def medians(runs: list[Figures]) -> Figures:
    return {name: statistics.median(run[name] for run in runs) for name in runs[0]}


def signed_claims(tokens: list[str], algorithm: str) -> list[dict[str, Any]]:
    """Returns the claims. Exits if a peer used another algorithm, which would skew its rate."""
    decoded = [
        [json.loads(base64.urlsafe_b64decode(f"{part}==")) for part in token.split(".")[:2]]
        for token in tokens
    ]
    if wrong := {header["alg"] for header, _ in decoded} - {algorithm}:
        sys.exit(f"tokens are signed with {wrong}, not {algorithm}")
    return [claims for _, claims in decoded]


def _profiler(pid: int, options: Options) -> Command:
    if not options.perf:
        return []
    record = ["perf", "record", "--quiet", f"--pid={pid}", f"--output={options.perf.resolve()}"]
    return [*record, *shlex.split(options.perf_options), "--"]
