"""The goals, each judged on the medians of the cases that ran."""

from collections.abc import Iterator
from dataclasses import dataclass

from .measure import Figures
from .plan import HALF, MAIN_WORKLOADS

# Ratios of rates: what is compared, the case, its baseline, and the lowest ratio that meets the goal.
RATIOS = [
    *(
        (what, f"redis/{fleet}/{workload}", baseline.format(fleet=fleet), least)
        for what, workload, baseline, least in [
            ("Exchange against Keycloak", "exchange-new", "keycloak/exchange", 10),
            ("Exchange against oidc-provider", "exchange-new", "oidc-provider/issue", 3),
            ("Introspection against Keycloak", "introspect-seen", "keycloak/introspect", 10),
            ("Introspection against oidc-provider", "introspect-seen", "oidc-provider/introspect", 7),
            ("Decisions against exchanges", "decide", "redis/{fleet}/exchange-new", 0.5),
        ]
        for fleet in ["one", "many"]
    ),
    *(
        ("One principal against 1,000", f"redis/one/{workload}", f"redis/many/{workload}", 0.7)
        for workload in MAIN_WORKLOADS
    ),
    *(
        ("Embedded against Redis", f"embedded/{fleet}/{workload}", f"redis/{fleet}/{workload}", 0.6)
        for fleet in ["one", "many"]
        for workload in MAIN_WORKLOADS
    ),
    *(
        ("A large fleet against a small", f"redis/million/{workload}", f"redis/many/{workload}", 0.8)
        for workload in MAIN_WORKLOADS
    ),
    ("Keycloak with the mapper against without", "keycloak/issue-mapper", "keycloak/issue", 0.8),
]  # fmt: skip
MAX_P99_MS = 10
MAX_MEMORY_MB = 60
MAX_READY_MS = 200


@dataclass(frozen=True)
class Verdict:
    what: str
    case: str
    measured: str
    target: str
    met: bool


def judge(results: dict[str, Figures]) -> Iterator[Verdict]:
    for what, case, baseline, least in RATIOS:
        if case in results and baseline in results:
            ratio = results[case]["rate"] / results[baseline]["rate"]
            shown = (
                (f"{ratio:.1f}×", f"{least}×") if least > 1 else (f"{ratio:.0%}", f"{least:.0%}")
            )
            yield Verdict(what, case, shown[0], f"at least {shown[1]}", ratio >= least)

    on_redis = {case: figures for case, figures in results.items() if case.startswith("redis/")}
    for case, figures in results.items():
        if case.startswith(HALF):
            yield _under("p99 at half of peak load", case, figures["p99_ms"], MAX_P99_MS, "ms")
    for what, figure, most, unit, workloads in [
        ("Memory at start", "memory_mb", MAX_MEMORY_MB, "MB", ("start",)),
        ("Memory under load, without lists", "memory_mb", MAX_MEMORY_MB, "MB", ("new", "seen")),
        ("Start to ready", "ready_ms", MAX_READY_MS, "ms", ("start",)),
    ]:
        values = [(it[figure], case) for case, it in on_redis.items() if case.endswith(workloads)]
        if values:
            worst, case = max(values)
            yield _under(f"{what}, at worst", case, worst, most, unit)


def _under(what: str, case: str, value: float, most: int, unit: str) -> Verdict:
    return Verdict(what, case, f"{value:.1f} {unit}", f"under {most} {unit}", value < most)
