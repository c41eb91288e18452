"""Starts servers on loopback, and reads their CPU time and memory."""

import http.client
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("ATTP_CACHE", Path.home() / ".cache/attp")) / "bench"
START_SECONDS = 900
STOP_SECONDS = 15

Command = Sequence[str | Path]


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def output(command: Command, folder: Path | None = None, given: str = "") -> str:
    """Returns a command's standard output. Its failure ends the benchmark."""
    done = subprocess.run(
        command, cwd=folder, input=given, stdout=subprocess.PIPE, text=True, check=False
    )
    if done.returncode != 0:
        sys.exit(f"{done.stdout}{command[0]} failed with status {done.returncode}")
    return done.stdout


def scratch(stack: ExitStack) -> Path:
    """A temporary folder. Not in /tmp, which may be a tmpfs, where a sync costs nothing."""
    CACHE.mkdir(parents=True, exist_ok=True)
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="run-", dir=CACHE)))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def serving(
    command: Command,
    port: int,
    folder: Path,
    variables: Mapping[str, str] | None = None,
    ready: str | None = None,
) -> Iterator[int]:
    """Runs a server, and yields its process id once it listens and the route `ready` answers 200."""
    # The user's own ATTP_STORE must never lead a benchmark to a real store.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ATTP_")}
    environment = inherited | dict(variables or {})
    log = folder / f"{port}.log"
    with log.open("w") as sink:
        server = subprocess.Popen(
            command, cwd=folder, stdout=sink, stderr=sink, env=environment, process_group=0
        )
    try:
        started = time.monotonic()
        while not _is_up(port, ready):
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
            os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def cpu_seconds(pid: int) -> float:
    """CPU time of all of a process's threads, ended ones too. See clock_getcpuclockid(3)."""
    return time.clock_gettime(~pid << 3 | 2)


def peak_memory_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e6


def child_of(pid: int) -> int:
    for status in Path("/proc").glob("[0-9]*/status"):
        # Other processes may end meanwhile.
        with suppress(OSError):
            if f"\nPPid:\t{pid}\n".encode() in status.read_bytes():
                return int(status.parent.name)
    sys.exit(f"process {pid} has no child")


def _is_up(port: int, route: str | None) -> bool:
    try:
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as probe:
            probe.connect()
            if route:
                probe.request("GET", route)
            return not route or probe.getresponse().status == 200
    except OSError:
        return False
