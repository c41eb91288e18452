"""Measures attp beside Keycloak and oidc-provider, on loopback. See docs/benchmark.md."""

import argparse
import signal
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from rig import lists
from rig.authority import RELEASE_BINARY
from rig.process import ROOT, output

from . import plan, report
from .measure import Figures, Options


def positive(kind: type[int] | type[float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not (value := kind(text)) > 0:
            raise argparse.ArgumentTypeError("must be above 0")
        return value

    return number


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    add = parser.add_argument
    add("--binary", type=Path, help="the attp to measure; by default a release build is made")
    add("--only", nargs="+", default=[""], metavar="REGEX", help="cases whose names start so")
    add("--list", action="store_true", help="name the cases, and measure nothing")
    add("--seconds", type=positive(float), default=3, help="of each run (%(default)s)")
    add("--runs", type=positive(int), default=3, help="of each case (%(default)s)")
    add("--agents", type=positive(int), default=10_000, help="enrolled and active (%(default)s)")
    add("--million", type=positive(int), default=10**6, help="the large fleet (%(default)s)")
    add("--warm-up", type=positive(float), default=150, help="Keycloak's seconds (%(default)s)")
    add("--lists", type=Path, default=lists.DATA / "lists", help="a folder of sanctions lists")
    add("--json", type=Path, metavar="FILE", help="also write every run's figures")
    add("--perf", type=Path, metavar="FILE", help="record the server during one case's last run")
    add("--perf-options", default="-g", metavar="TEXT", help="for perf record (%(default)s)")
    return parser


def main() -> None:
    parser = arguments()
    given = parser.parse_args()
    cases = plan.select(given.only)
    if given.list:
        print("\n".join(cases))
        return
    if given.perf and len({case.removeprefix(plan.HALF) for case in cases}) > 1:
        parser.error(f"--perf records one case, and --only chose {len(cases)}")
    if any(case.endswith("decide") for case in cases):
        lists.find(given.lists)
    if given.binary is None:
        output(["cargo", "build", "--release", "--locked", "--target-dir", "target"], ROOT)
        given.binary = RELEASE_BINARY
    if not given.binary.is_file():
        parser.error(f"{given.binary} is no file")

    options = Options(**{field.name: getattr(given, field.name) for field in fields(Options)})
    results: dict[str, list[Figures]] = {}
    try:
        plan.run(cases, options, results)
    finally:
        # Print the figures so far, even if a later case failed.
        if results:
            print(report.markdown(results, options))
            if given.json:
                report.write_json(given.json, results, options)


# SIGTERM raises KeyboardInterrupt, so that unwinding stops the servers and removes their data.
signal.signal(signal.SIGTERM, signal.default_int_handler)
try:
    main()
except KeyboardInterrupt:
    sys.exit("Interrupted")
