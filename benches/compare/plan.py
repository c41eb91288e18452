"""Which cases there are, and the order in which they run."""

import re
import sys
from collections.abc import Callable
from contextlib import ExitStack

from rig.process import note

from . import keycloak, oidc_provider, product
from .measure import Deployment, Figures, Options, measure, medians

HALF = "half/"
PEERS: dict[str, Callable[[Options, ExitStack], Deployment]] = {
    "keycloak": keycloak.Keycloak,
    "oidc-provider": oidc_provider.OidcProvider,
}
PRODUCT_DEPLOYMENTS = ["redis/one", "redis/many", "embedded/one", "embedded/many"]
MAIN_WORKLOADS = ["exchange-new", "introspect-seen", "decide"]
CASES = [
    *(f"keycloak/{workload}" for workload in keycloak.WORKLOADS),
    *(f"oidc-provider/{workload}" for workload in oidc_provider.WORKLOADS),
    *(
        f"{deployment}/{workload}"
        for deployment in PRODUCT_DEPLOYMENTS
        for workload in ["start", *product.WORKLOADS]
    ),
    *(f"redis/million/{workload}" for workload in ["start", *MAIN_WORKLOADS]),
    *(
        f"{HALF}redis/{fleet}/{workload}"
        for fleet in ["one", "many"]
        for workload in MAIN_WORKLOADS
    ),
]
# Cases whose rates are compared run next to each other, under the same machine load.
WORKLOAD_ORDER = ["start", "issue-mapper", "issue", "exchange", "exchange-new", "decide"]
WORKLOAD_ORDER += ["introspect", "introspect-seen", "exchange-seen", "introspect-new"]
DEPLOYMENT_ORDER = [
    *PEERS,
    "embedded/one",
    "redis/one",
    "embedded/many",
    "redis/many",
    "redis/million",
]


def select(patterns: list[str]) -> list[str]:
    """Choosing a case at half load also chooses the full-load case that sets its rate."""
    chosen: set[str] = set()
    for pattern in patterns:
        try:
            matches = list(filter(re.compile(pattern).match, CASES))
        except re.error as error:
            sys.exit(f"'{pattern}' is no regular expression: {error}")
        if not matches:
            sys.exit(f"no case starts with '{pattern}'; --list names them")
        chosen.update(matches, (case.removeprefix(HALF) for case in matches))
    return [case for case in CASES if case in chosen]


def run(cases: list[str], options: Options, results: dict[str, list[Figures]]) -> None:
    """Runs in rounds, so that a slow period of the machine spoils at most one run of a case."""
    with ExitStack() as stack:
        names = dict.fromkeys(_split_case(case)[0] for case in cases)
        deployments = {name: _deploy(name, options, stack) for name in names}
        in_turn = sorted(cases, key=_run_order)
        for paced in (False, True):
            for number in range(1, options.runs + 1):
                for case in (case for case in in_turn if case.startswith(HALF) == paced):
                    name, workload = _split_case(case)
                    rate = medians(results[f"{name}/{workload}"])["rate"] / 2 if paced else None
                    figures = _run_once(deployments[name], workload, options, rate)
                    results.setdefault(case, []).append(figures)
                    brief = f": {figures['rate']:,.0f} a second" if "rate" in figures else ""
                    note(f"Run {number} of {options.runs}, {case}{brief}")


def _split_case(case: str) -> tuple[str, str]:
    deployment, _, workload = case.removeprefix(HALF).rpartition("/")
    return deployment, workload


def _run_order(case: str) -> tuple[int, int]:
    deployment, workload = _split_case(case)
    return WORKLOAD_ORDER.index(workload), DEPLOYMENT_ORDER.index(deployment)


def _deploy(name: str, options: Options, stack: ExitStack) -> Deployment:
    note(f"Setting up {name}")
    if name in PEERS:
        return PEERS[name](options, stack)
    return product.Product(options, stack, *name.split("/"))


def _run_once(
    deployment: Deployment, workload: str, options: Options, rate: float | None
) -> Figures:
    if workload == "start" and isinstance(deployment, product.Product):
        return deployment.start()
    with deployment.ready(workload) as ready:
        return measure(ready, options, rate)
