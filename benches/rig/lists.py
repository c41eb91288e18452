"""Sanctions lists, and counterparties that are on none of them."""

import gzip
import itertools
import json
import subprocess
import sys
from pathlib import Path

from .process import ROOT

DATA = ROOT.parent / "shared/data"
UK_NAMES = "derived/uk-names-2026-08.csv.gz"
# That folder also holds older versions and excerpts of the same four lists.
_WHOLE_LISTS = [
    "ofac/2024-05/sdn.csv.gz",
    "ofac/2021-07/alt.csv",
    "un/consolidated-2026-02.xml.gz",
    "derived/eu-names-2026-05.csv.gz",
    UK_NAMES,
]
_STEMS = "Alder Birch Bram Clover Elm Fern Hazel Heather Larch Maple Rowan Thistle"
_ENDINGS = "brook combe croft dale field ford gate hurst mere stead wick worth"
_TRADES = [
    "Bakery Ltd",
    "Cloud Hosting Inc",
    "Couriers LLC",
    "Data Services GmbH",
    "Engineering Ltd",
    "Freight BV",
    "Office Supplies Inc",
    "Print Works Ltd",
    "Software AB",
    "Travel SA",
]


def read(path: Path) -> bytes:
    content = path.read_bytes()
    return gzip.decompress(content) if path.suffix == ".gz" else content


def find(source: Path) -> list[Path]:
    found = [source / name for name in _WHOLE_LISTS]
    if not all(path.exists() for path in found):
        found = sorted(path for path in source.glob("[!.]*") if path.is_file())
    if not found:
        sys.exit(f"{source} holds no sanctions lists; name a folder of them with --lists")
    return found


def unpack(source: Path, folder: Path) -> list[Path]:
    copies = {folder / path.name.removesuffix(".gz"): path for path in find(source)}
    for copy, path in copies.items():
        copy.write_bytes(read(path))
    return list(copies)


def clear_names(binary: Path, lists: list[Path], count: int) -> list[str]:
    parts = itertools.product(_STEMS.split(), _ENDINGS.split(), _TRADES)
    names = "\n".join(f"{stem}{ending} {trade}" for stem, ending, trade in parts)
    command = [str(binary), "screen", "--json", *(f"--list={path}" for path in lists)]
    screened = subprocess.run(command, input=names, capture_output=True, text=True, check=False)
    answers = map(json.loads, screened.stdout.splitlines())
    clear = [answer["query"] for answer in answers if not answer["match"]]
    if len(clear) < count:
        sys.exit(f"{screened.stderr}only {len(clear)} of {count} counterparties are clear")
    return clear[:count]
