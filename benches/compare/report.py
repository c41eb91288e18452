"""The results, as Markdown and as JSON."""

import json
import os
import re
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from rig.load import CONNECTIONS

from .measure import Figures, Options, medians
from .plan import CASES
from .targets import judge

# The figure, its title and its format.
LOAD_COLUMNS = [
    ("rate", "Requests/s", ",.0f"),
    ("p50_ms", "p50 ms", ".1f"),
    ("p99_ms", "p99 ms", ".1f"),
    ("server_us", "Server CPU µs", ",.0f"),
    ("redis_us", "Redis CPU µs", ",.0f"),
    ("generator_us", "Generator CPU µs", ",.0f"),
    ("memory_mb", "Peak MB", ",.0f"),
    ("stored_bytes", "Bytes stored", "z,.0f"),
]
START_COLUMNS = [
    ("agents", "Agents", ",.0f"),
    ("agent_bytes", "Bytes an agent", ",.0f"),
    ("ready_ms", "Start to ready, ms", ".0f"),
    ("memory_mb", "MB at start", ".0f"),
]


def markdown(runs: dict[str, list[Figures]], options: Options) -> str:
    results = _medians(runs)
    verdicts = [
        [it.what, f"`{it.case}`", it.measured, it.target, "met" if it.met else "**missed**"]
        for it in judge(results)
    ]
    heading = (
        f"{_machine()}; {CONNECTIONS} connections; {options.agents:,} agents; "
        f"the median of {options.runs} × {options.seconds:g} s. CPU and bytes are for one request."
    )
    parts = [
        heading,
        _figures(results, LOAD_COLUMNS),
        _figures(results, START_COLUMNS),
        _table(["Goal", "Case", "Measured", "Target", "Result"], "---", verdicts),
    ]
    return "\n\n".join(filter(None, parts))


def write_json(path: Path, runs: dict[str, list[Figures]], options: Options) -> None:
    results = _medians(runs)
    whole = {
        "machine": _machine(),
        "options": asdict(options),
        "cases": {case: {"median": results[case], "runs": runs[case]} for case in runs},
        "targets": [asdict(verdict) for verdict in judge(results)],
    }
    path.write_text(json.dumps(whole, indent=1, default=str) + "\n")


def _medians(runs: dict[str, list[Figures]]) -> dict[str, Figures]:
    return {case: medians(figures) for case in CASES if (figures := runs.get(case))}


def _machine() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{len(os.sched_getaffinity(0))} cores of {models[0] if models else os.uname().machine}"


def _figures(results: dict[str, Figures], columns: list[tuple[str, str, str]]) -> str:
    rows = [
        [f"`{case}`", *(format(it[name], form) if name in it else "" for name, _, form in columns)]
        for case, it in results.items()
        if columns[0][0] in it
    ]
    return _table(["Case", *(title for _, title, _ in columns)], "--:", rows)


def _table(titles: list[str], alignment: str, rows: list[list[str]]) -> str:
    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    rule = "|---" + f"|{alignment}" * (len(titles) - 1) + "|"
    return "\n".join([line(titles), rule, *map(line, rows)]) if rows else ""
