#!/usr/bin/env python3
"""Measures one decision after a million actions, and after a thousand. Needs Linux and Go."""

import argparse
import http.client
import itertools
import statistics
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from rig import issuer
from rig.authority import RELEASE_BINARY, UNREACHABLE_LIMITS, Authority, payment, read_answer, terms
from rig.load import Load
from rig.process import cpu_seconds, note

YOUNG_ACTIONS = 1_000
ROUNDS = 10
DECISIONS_PER_ROUND = 100
ACTIONS_PER_STEP = 100_000
PAYEES = 5_000
CENTS = 2_000
ALLOWED_RATIO = 1.5
SERIALS = itertools.count()


def decide(
    authority: Authority, connection: http.client.HTTPConnection, pids: list[int], token: str
) -> tuple[float, float]:
    """Returns the wall-clock time and the CPU time of one decision, in microseconds."""
    serial = str(next(SERIALS))
    body = payment(token).replace("@id", serial).replace("@pick", terms(CENTS, f"payee {serial}"))
    cpu, start = sum(map(cpu_seconds, pids)), time.perf_counter()
    connection.request("POST", authority.actions.path, body, authority.actions.headers())
    read_answer(connection)
    return (time.perf_counter() - start) * 1e6, (sum(map(cpu_seconds, pids)) - cpu) * 1e6


def compare(authority: Authority, pids: list[int], actions: int) -> bool:
    agents = ROUNDS + 1
    old, *young_tokens = authority.exchanges(issuer.tokens(agents, agents)).tokens(agents)
    picks = (terms(CENTS, f"payee {number}") for number in range(PAYEES))
    load = Load(authority.actions, authority.folder, [payment(old)], picks)
    for done in range(0, actions, ACTIONS_PER_STEP):
        note(f"{done:,} of {actions:,} actions")
        load.send(count=min(ACTIONS_PER_STEP, actions - done))

    # One at a time, so that no batch shares the cost of loading and saving the history.
    # Each round uses a new agent for the short history, so that the history stays short.
    connection = authority.connect()
    samples: tuple[list[tuple[float, float]], ...] = ([], [])
    for young in young_tokens:
        for _ in range(YOUNG_ACTIONS):
            decide(authority, connection, pids, young)
        for _ in range(DECISIONS_PER_ROUND):
            for token, taken in zip((young, old), samples, strict=True):
                taken.append(decide(authority, connection, pids, token))
    authority.allowed()

    within = True
    for column, name in enumerate(["latency", "server CPU"]):
        few, many = (statistics.median(s[column] for s in taken) for taken in samples)
        print(
            f"median {name}: {few:.0f} us after {YOUNG_ACTIONS:,} actions, "
            f"{many:.0f} us after {actions:,}: {many / few:.2f} times"
        )
        within &= many <= ALLOWED_RATIO * few
    return within


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=RELEASE_BINARY)
    parser.add_argument("--redis", action="store_true", help="start one, and use it")
    parser.add_argument("--actions", type=int, default=1_000_000)
    options = parser.parse_args()
    with ExitStack() as stack:
        authority = Authority(options.binary, stack, options.redis, teams=True)
        pids = [stack.enter_context(authority.running(UNREACHABLE_LIMITS))]
        pids += [authority.redis.pid] if authority.redis else []
        return 0 if compare(authority, pids, options.actions) else 1


if __name__ == "__main__":
    sys.exit(main())
