#!/usr/bin/env python3
"""Measures `attp screen` against OFAC, UN, EU and UK lists together: time and peak memory.

Each kind of name is screened in a fresh process, and no answer comes from a cache. Needs Linux.
"""

import argparse
import csv
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from rig.authority import RELEASE_BINARY
from rig.lists import DATA, UK_NAMES, read, unpack


def column(path: Path, title: str) -> list[str]:
    rows = csv.DictReader(io.StringIO(read(path).decode()))
    return sorted({" ".join(row[title].split()) for row in rows} - {""})


def measure(attp: Path, lists: list[Path], names: Path) -> str:
    arguments = [f"--list={path}" for path in lists]
    with names.open("rb") as source:
        process = subprocess.Popen(
            [str(attp), "screen", "--json", "--timing", *arguments],
            stdin=source,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
    assert process.stderr is not None
    report = process.stderr.read().decode().strip()
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 1):
        sys.exit(report)
    return f"{report}; peak {usage.ru_maxrss * 1024 / 1e6:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--attp", type=Path, default=RELEASE_BINARY)
    parser.add_argument("--data", type=Path, default=DATA)
    options = parser.parse_args()
    data: Path = options.data
    kinds = {
        "Nasdaq listings": column(data / "names/nasdaq-listed-symbols.csv", "Company Name"),
        "synthetic people": column(data / "names/negatives_us.csv", "full_name"),
        "listed names": column(data / "lists" / UK_NAMES, "name")[::5],
    }
    with tempfile.TemporaryDirectory() as folder:
        lists = unpack(data / "lists", Path(folder))
        for kind, names in kinds.items():
            path = Path(folder, "names.txt")
            path.write_text("\n".join(names), encoding="utf-8")
            print(f"{kind}: {measure(options.attp, lists, path)}")


if __name__ == "__main__":
    main()
