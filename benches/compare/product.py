"""attp's cases. Each run starts a new process, so that its token cache is empty."""

import json
import random
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from rig import issuer, lists
from rig.authority import Authority, payment, terms
from rig.load import Load, introspections
from rig.process import note, peak_memory_mb

from .measure import WARM_UP_SECONDS, Figures, Options, WarmServer

WORKLOADS = ["exchange-new", "exchange-seen", "introspect-new", "introspect-seen", "decide"]
COUNTERPARTIES = 1_000
ENROLLING_CONNECTIONS = 256
NEW_TOKENS_A_SECOND = 15_000
MAX_NEW_TOKENS = 150_000
# The largest is under ten times the smallest, so random amounts never trip the probing detector.
CENTS = range(200, 1_200)


class Product:
    def __init__(self, options: Options, stack: ExitStack, store: str, fleet: str) -> None:
        self._options = options
        self._authority = Authority(options.binary, stack, store == "redis", fleet != "one")
        self._fleet = options.million if fleet == "million" else options.agents
        self._active = min(options.agents, self._fleet)
        self._new = min(int(NEW_TOKENS_A_SECOND * options.seconds), MAX_NEW_TOKENS)
        self._new = min(self._new, 15 * self._fleet)
        self._enrolment = self._enrol()

    @contextmanager
    def ready(self, workload: str) -> Iterator[WarmServer]:
        if workload == "decide":
            seen = load = self._decisions
        elif workload.startswith("exchange"):
            seen = self._exchanges
            load = self._new_exchanges if workload.endswith("new") else seen
        else:
            seen = self._introspections
            load = self._new_introspections if workload.endswith("new") else seen
        with self._authority.running(lists=self._lists if workload == "decide" else ()) as pid:
            if seen.send(count=seen.size).seconds < WARM_UP_SECONDS:
                seen.send(WARM_UP_SECONDS)
            yield WarmServer(load, pid, self._authority.redis, once=load is not seen)

    def start(self) -> Figures:
        began = time.perf_counter()
        with self._authority.running() as pid:
            ready_ms = (time.perf_counter() - began) * 1e3
            return {"ready_ms": ready_ms, "memory_mb": peak_memory_mb(pid)} | self._enrolment

    def _enrol(self) -> Figures:
        """Through the mapper's route, which enrols as an exchange does and needs no signature."""
        authority = self._authority
        note(f"Enrolling {self._fleet:,} agents")
        mapper_requests = (
            json.dumps(
                {
                    "subject": issuer.agent_id(agent),
                    "name": f"service-account-agent-{agent}",
                    "claims": issuer.agent_claims(agent),
                }
            )
            # Principal by principal, so that many share a commit.
            for team in range(issuer.TEAMS)
            for agent in range(team, self._fleet, issuer.TEAMS)
        )
        load = Load(authority.claims, authority.folder, mapper_requests)
        empty = self._stored_bytes()
        with authority.running():
            load.send(count=load.size, connections=ENROLLING_CONNECTIONS)
        return {"agents": self._fleet, "agent_bytes": (self._stored_bytes() - empty) / self._fleet}

    def _stored_bytes(self) -> int:
        if redis := self._authority.redis:
            return redis.used_bytes()
        return sum(file.stat().st_size for file in self._authority.folder.glob("attp-data/*"))

    def _issue(self, count: int) -> list[str]:
        exchanges = self._exchanges
        with self._authority.running():
            return exchanges.tokens(count)

    def _introspection_load(self, tokens: list[str]) -> Load:
        return introspections(self._authority.introspection, self._authority.folder, tokens)

    @cached_property
    def _exchanges(self) -> Load:
        return self._authority.exchanges(issuer.tokens(self._fleet, self._active))

    @cached_property
    def _new_exchanges(self) -> Load:
        tokens = issuer.tokens(self._fleet, self._active + self._new)
        return self._authority.exchanges(tokens[self._active :])

    @cached_property
    def _own_tokens(self) -> list[str]:
        return self._issue(self._active)

    @cached_property
    def _introspections(self) -> Load:
        return self._introspection_load(self._own_tokens)

    @cached_property
    def _new_introspections(self) -> Load:
        return self._introspection_load(self._issue(self._new))

    @cached_property
    def _lists(self) -> list[Path]:
        return lists.unpack(self._options.lists, self._authority.folder)

    @cached_property
    def _decisions(self) -> Load:
        authority, chance = self._authority, random.Random(0)
        names = lists.clear_names(authority.binary, self._lists, COUNTERPARTIES)
        picks = (terms(chance.choice(CENTS), name) for name in names * 10)
        screened = (*authority.actions.expect, '"complianceResult":"CLEAR"')
        route = replace(authority.actions, expect=screened)
        return Load(route, authority.folder, map(payment, self._own_tokens), picks)
