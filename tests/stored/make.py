#!/usr/bin/env python3
"""Make the fixtures of one stored format: `tests/stored/make.py ATTP tests/stored/format-N`.

ATTP is the binary of the release that introduced the format. It fills each store, and is then asked
about a copy of it. src/cli/stored_formats.rs puts the same questions to today's build, with the
clock set back. Needs redis-server, and `cryptography` from examples/requirements.txt.
"""

import json
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from scenario import CONFIG, LIST, Api, Scenario

# `turn` is left out: it lives for 250 ms. Only replicas write a `directory-epoch`.
RECORDS = """action agent answered assertion challenge clearance code directory-change
    dpop escrow freeze freeze-control head hints history holds home id-spelling
    imports key-owner key-released keys logins nonce origin-key passport-owner principal queries
    rank released-id repeat revoked session session-home settled shared-spend spend tally tombstone
    totals track-record"""
LOGS = "audit checkpoints work"
INDEXES = "agents anomalies clearances find held marks matches principals unsealed"
ANYTHING = "*"
WORDING = {"detail", "error_description", "title"}


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def running(command: list[str], folder: Path, port: int, env: dict[str, str]) -> Iterator[None]:
    with (folder / "log").open("a") as log:
        process = subprocess.Popen(command, cwd=folder, env=env or None, stdout=log, stderr=log)
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            if process.poll() is not None:
                sys.exit((folder / "log").read_text())
            time.sleep(0.05)
        yield
    finally:
        process.terminate()
        process.wait()


@contextmanager
def authority(binary: str, folder: Path, store: str) -> Iterator[Api]:
    port = free_port()
    env = {"ATTP_LISTEN": f"127.0.0.1:{port}", "ATTP_STORE": store}
    with running([binary, "serve"], folder, port, env):
        time.sleep(1)  # The first round of upkeep.
        yield Api(port)


@contextmanager
def redis(folder: Path) -> Iterator[int]:
    port = free_port()
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--appendonly", "yes"]
    with running(command, folder, port, {}):
        time.sleep(0.5)
        yield port


def reply(stream: BinaryIO) -> Any:
    line = stream.readline().rstrip()
    if line[:1] == b"*":
        return [reply(stream) for _ in range(int(line[1:]))]
    if line[:1] == b"$":
        return stream.read(int(line[1:]) + 2)[:-2]
    return line[1:]


def redis_keys(port: int) -> Iterator[dict[str, Any]]:
    """Every key in a form that no version of Redis owns."""
    with socket.create_connection(("127.0.0.1", port)) as link, link.makefile("rb") as stream:

        def ask(*words: bytes) -> Any:
            parts = [b"$%d\r\n%b\r\n" % (len(word), word) for word in words]
            link.sendall(b"*%d\r\n" % len(words) + b"".join(parts))
            return reply(stream)

        for key in sorted(ask(b"KEYS", b"*")):
            kind, ms = ask(b"TYPE", key), int(ask(b"PTTL", key))
            found: dict[str, Any] = {"key": key.decode(), **({"ms": ms} if ms > 0 else {})}
            if kind == b"string":
                yield {**found, "string": ask(b"GET", key).hex()}
            elif kind == b"zset":
                yield {**found, "zset": [it.decode() for it in ask(b"ZRANGE", key, b"0", b"-1")]}
            elif kind == b"stream":
                entries = ask(b"XRANGE", key, b"-", b"+")
                rows = [[at.decode(), name.decode(), it.hex()] for at, (name, it) in entries]
                yield {**found, "stream": rows}


def check_kinds(names: dict[str, list[str]]) -> None:
    for kind, wanted in {"r": RECORDS, "l": LOGS, "i": INDEXES}.items():
        found = {name.split(":")[0] for name in names[kind]} - {"directory-epoch"}
        if found != set(wanted.split()):
            sys.exit(f"the scenario and the lists of kinds differ in {found ^ set(wanted.split())}")


def keep_store(work: Path, out: Path, redis_port: int | None) -> None:
    shutil.copytree(work / "attp-data", out / "data", ignore=shutil.ignore_patterns("*.lock"))
    if redis_port:
        keys = list(redis_keys(redis_port))
        write_lines(out / "redis.jsonl", keys)
        parts = [key["key"].split(":", 3) for key in keys]
        check_kinds({kind: [it[3] for it in parts if it[2] == kind] for kind in "rli"})
        return
    with closing(sqlite3.connect(out / "data/store.sqlite")) as db:
        columns = {"r": "key FROM records", "l": "log FROM logs", "i": "name FROM indexes"}
        check_kinds({k: [it for (it,) in db.execute(f"SELECT {v}")] for k, v in columns.items()})


def agreed(first: Any, second: Any) -> Any:
    """What two runs at different times have in common: no fresh id, time or signature."""
    if isinstance(first, dict) and isinstance(second, dict):
        return {k: ANYTHING if k in WORDING else agreed(first[k], second[k]) for k in first}
    if isinstance(first, list) and isinstance(second, list):
        return [agreed(*pair) for pair in zip(first, second, strict=True)]
    return first if first == second else ANYTHING


def write_lines(path: Path, lines: list[dict[str, Any]]) -> None:
    path.write_text("".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines))


def make(binary: str, out: Path, on_redis: bool, scratch: Path) -> None:
    scenario = Scenario()
    files = {"attp.toml": CONFIG, "list.csv": LIST, **scenario.public_keys()}
    work, there = scratch / "work", scratch / "there"
    for folder in (out, work, there):
        folder.mkdir(parents=True)
        for name, text in files.items():
            (folder / name).write_text(text)
    mirrored = CONFIG.replace("there.example", "here.example").replace("attp.ex", "there.ex")
    (there / "attp.toml").write_text(mirrored)
    with authority(binary, there, "embedded") as api:
        scenario.earn_a_passport_elsewhere(api)

    def start_store(stack: ExitStack, folder: Path) -> tuple[str, int | None]:
        port = stack.enter_context(redis(folder)) if on_redis else None
        return (f"redis://127.0.0.1:{port}" if port else "embedded"), port

    with ExitStack() as stack:
        store, port = start_store(stack, work)
        with authority(binary, work, store) as api:
            scenario.fill(api)
        with authority(binary, work, store) as api:
            scenario.leave_unsealed(api)
            write_lines(out / "chains.jsonl", scenario.chains(api))
        keep_store(work, out, port)

    runs = []
    for copy in (scratch / "first", scratch / "second"):
        shutil.copytree(work, copy)
        with ExitStack() as stack, authority(binary, copy, start_store(stack, copy)[0]) as api:
            runs.append([api.answer(question) for question in scenario.questions])
    for first, second in zip(*runs, strict=True):
        first["answer"] = agreed(first["answer"], second["answer"])
    write_lines(out / "questions.jsonl", runs[0])


def main() -> None:
    binary, out = str(Path(sys.argv[1]).resolve()), Path(sys.argv[2])
    for name in ("embedded", "redis"):
        with tempfile.TemporaryDirectory() as scratch:
            make(binary, out / name, name == "redis", Path(scratch))


if __name__ == "__main__":
    main()
