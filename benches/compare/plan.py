"""Which cases there are, and the order in which they run."""

import re
import sys
from collections.abc import Callable
from contextlib import ExitStack

from rig.process import note

from . import keycloak, oidc_provider, product
from .measure import Figures, Options, Site, measure, medians

HALF = "half/"
PEERS: dict[str, Callable[[Options, ExitStack], Site]] = {
    "keycloak": keycloak.Keycloak,
    "oidc-provider": oidc_provider.OidcProvider,
}
PRODUCT_SITES = ["redis/one", "redis/many", "embedded/one", "embedded/many"]
MAIN_WORKS = ["exchange-new", "introspect-seen", "decide"]
CASES = [
    *(f"keycloak/{work}" for work in keycloak.WORKS),
    *(f"oidc-provider/{work}" for work in oidc_provider.WORKS),
    *(f"{site}/{work}" for site in PRODUCT_SITES for work in ["start", *product.WORKS]),
    *(f"redis/million/{work}" for work in ["start", *MAIN_WORKS]),
    *(f"{HALF}redis/{fleet}/{work}" for fleet in ["one", "many"] for work in MAIN_WORKS),
]
# Cases whose rates are compared run next to each other, so that they meet the same machine.
WORK_ORDER = ["start", "issue-mapper", "issue", "exchange", "exchange-new", "decide"]
WORK_ORDER += ["introspect", "introspect-seen", "exchange-seen", "introspect-new"]
SITE_ORDER = [*PEERS, "embedded/one", "redis/one", "embedded/many", "redis/many", "redis/million"]


def select(patterns: list[str]) -> list[str]:
    """A case at half load brings along the one that finds its peak."""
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
    """Round by round, so that a slow minute of the machine costs no case more than one run."""
    with ExitStack() as stack:
        names = dict.fromkeys(_parts(case)[0] for case in cases)
        sites = {name: _site(name, options, stack) for name in names}
        in_turn = sorted(cases, key=_place)
        for paced in (False, True):
            for number in range(1, options.runs + 1):
                for case in (case for case in in_turn if case.startswith(HALF) == paced):
                    name, work = _parts(case)
                    rate = medians(results[f"{name}/{work}"])["rate"] / 2 if paced else None
                    figures = _run_once(sites[name], work, options, rate)
                    results.setdefault(case, []).append(figures)
                    brief = f": {figures['rate']:,.0f} a second" if "rate" in figures else ""
                    note(f"Run {number} of {options.runs}, {case}{brief}")


def _parts(case: str) -> tuple[str, str]:
    site, _, work = case.removeprefix(HALF).rpartition("/")
    return site, work


def _place(case: str) -> tuple[int, int]:
    site, work = _parts(case)
    return WORK_ORDER.index(work), SITE_ORDER.index(site)


def _site(name: str, options: Options, stack: ExitStack) -> Site:
    note(f"Setting up {name}")
    if name in PEERS:
        return PEERS[name](options, stack)
    return product.Product(options, stack, *name.split("/"))


def _run_once(site: Site, work: str, options: Options, rate: float | None) -> Figures:
    if work == "start" and isinstance(site, product.Product):
        return site.start()
    with site.ready(work) as ready:
        return measure(ready, options, rate)
