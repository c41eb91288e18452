#!/usr/bin/env python3
"""Measures `attp screen` against OFAC, UN, EU and UK lists together: time and peak memory.

Each kind of name is screened in a fresh process, and no answer comes from a cache. Needs Linux.
"""

import argparse
import csv
import gzip
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
LISTS = [
    "ofac/2024-05/sdn.csv.gz",
    "ofac/2021-07/alt.csv",
    "un/consolidated-2026-02.xml.gz",
    "derived/eu-names-2026-05.csv.gz",
    "derived/uk-names-2026-08.csv.gz",
]


def read(path: Path) -> bytes:
    content = path.read_bytes()
    return gzip.decompress(content) if path.suffix == ".gz" else content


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
    parser.add_argument("--attp", type=Path, default=ROOT / "target/release/attp")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data")
    options = parser.parse_args()
    data: Path = options.data
    kinds = {
        "Nasdaq listings": column(data / "names/nasdaq-listed-symbols.csv", "Company Name"),
        "synthetic people": column(data / "names/negatives_us.csv", "full_name"),
        "listed names": column(data / "lists" / LISTS[-1], "name")[::5],
    }
    with tempfile.TemporaryDirectory() as folder:
        lists = [Path(folder, Path(name).name.removesuffix(".gz")) for name in LISTS]
        for name, unpacked in zip(LISTS, lists, strict=True):
            unpacked.write_bytes(read(data / "lists" / name))
        for kind, names in kinds.items():
            path = Path(folder, "names.txt")
            path.write_text("\n".join(names), encoding="utf-8")
            print(f"{kind}: {measure(options.attp, lists, path)}")


if __name__ == "__main__":
    main()
