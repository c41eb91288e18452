"""Servers on loopback, and what they cost."""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("ATTP_CACHE", Path.home() / ".cache/attp")) / "bench"
START_SECONDS = 600
STOP_SECONDS = 15

Command = Sequence[str | Path]


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def output(command: Command, folder: Path | None = None, given: str = "") -> str:
    """What a command prints. Its failure ends the benchmark."""
    done = subprocess.run(
        command, cwd=folder, input=given, stdout=subprocess.PIPE, text=True, check=False
    )
    if done.returncode != 0:
        sys.exit(f"{done.stdout}{command[0]} failed with status {done.returncode}")
    return done.stdout


def scratch(stack: ExitStack) -> Path:
    """Not in /tmp, which may be held in memory, where a sync costs nothing."""
    CACHE.mkdir(parents=True, exist_ok=True)
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="run-", dir=CACHE)))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def serving(
    command: Command, port: int, folder: Path, variables: Mapping[str, str] | None = None
) -> Iterator[int]:
    """Runs a server, and yields its process id once it listens."""
    # The user's own ATTP_STORE must never lead a benchmark to a real store.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ATTP_")}
    environment = inherited | dict(variables or {})
    log = folder / f"{port}.log"
    with log.open("w") as sink:
        server = subprocess.Popen(command, cwd=folder, stdout=sink, stderr=sink, env=environment)
    try:
        started = time.monotonic()
        while not _listens(port):
            waited = time.monotonic() - started
            if server.poll() is not None or waited > START_SECONDS:
                sys.exit(f"{command[0]} did not start")
            time.sleep(max(0.001, waited / 100))
        yield server.pid
    except SystemExit:
        note(f"The log of {command[0]} ends:\n{log.read_text()[-2000:]}")
        raise
    finally:
        server.terminate()
        try:
            server.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()


def cpu_seconds(pid: int) -> float:
    """Of all its threads, ended ones too. The clock is that of clock_getcpuclockid(3)."""
    return time.clock_gettime(~pid << 3 | 2)


def peak_memory_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
