"""Keycloak in production mode, with the mapper and an authority for it to ask."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from rig.authority import Authority
from rig.load import HAS_TOKEN, IS_ACTIVE, SECRET, Load, Route, exchanges, introspections
from rig.process import ROOT, child_of, free_port, note, output, scratch, serving

from . import realm
from .measure import WARM_UP_SECONDS, Options, WarmServer, signed_claims

WORKLOADS = ["exchange", "introspect", "issue", "issue-mapper"]
MAPPER = ROOT / "keycloak-mapper"
# The realm's few agents make the requests of a whole fleet, so their rate limit is lifted.
POLICY = "tokens_per_minute = 1000000"
WARM_UP_PASSES = 5
SETTLED_GAIN = 1.1
# With 64, the JVM's compiler would get almost no share of a small machine.
WARM_UP_CONNECTIONS = 2


class Keycloak:
    def __init__(self, options: Options, stack: ExitStack) -> None:
        self._folder, port = scratch(stack), free_port()
        self._authority = Authority(options.binary, stack, redis=True, teams=False)
        authority = self._authority.running(_tables(port), POLICY)
        self._authority_pid = stack.enter_context(authority)
        self._pid = self._start(port, stack)

        base = f"/realms/{realm.NAME}/protocol/openid-connect/token"
        self._token = Route(port, base, (HAS_TOKEN,))
        introspection = Route(port, f"{base}/introspect", (IS_ACTIVE,), client="shop")
        plain = self._grants(realm.AGENTS, realm.WITHOUT_MAPPER)
        mapped = self._grants(realm.AGENTS, realm.WITH_MAPPER)
        # Alone, because the first request makes the realm's ES256 key.
        plain.send(count=1)
        subjects = self._grants(realm.RS256_AGENTS, realm.WITHOUT_MAPPER)
        rs256, es256 = subjects.tokens(subjects.size), plain.tokens(plain.size)
        self._loads = {
            "exchange": exchanges(replace(self._token, client="shop"), self._folder, rs256),
            "introspect": introspections(introspection, self._folder, es256),
            "issue": plain,
            "issue-mapper": mapped,
        }

        signed_claims(rs256, "RS256")
        signed_claims(self._loads["exchange"].tokens(1), "ES256")
        mapped.send(count=mapped.size, connections=WARM_UP_CONNECTIONS)
        for tokens, level in [(es256, None), (mapped.tokens(mapped.size), 3)]:
            for claims in signed_claims(tokens, "ES256"):
                if claims.get("attp", {}).get("trust_level") != level:
                    sys.exit(f"the trust level should be {level} in {claims}")
        self._warm_up(options.warm_up)

    @contextmanager
    def ready(self, workload: str) -> Iterator[WarmServer]:
        load = self._loads[workload]
        load.send(2 * WARM_UP_SECONDS)
        if workload == "issue-mapper":
            yield WarmServer(load, self._pid, self._authority.redis, authority=self._authority_pid)
        else:
            yield WarmServer(load, self._pid)

    def _start(self, port: int, stack: ExitStack) -> int:
        imported = self._folder / f"data/import/{realm.NAME}-realm.json"
        imported.parent.mkdir(parents=True)
        imported.write_text(realm.export(f"http://127.0.0.1:{self._authority.port}"))
        health = free_port()
        command = [str(ROOT / "scripts/run-keycloak"), str(_install()), str(self._folder)]
        command += [f"--http-port={port}", f"--http-management-port={health}"]
        command += [f"--hostname=http://127.0.0.1:{port}"]
        # Keycloak's own JVM options, with more heap than their 512 MB.
        variables = {"KEYCLOAK_JAVA_OPTS": "", "JAVA_OPTS_KC_HEAP": "-Xms1g -Xmx2g"}
        variables["ATTP_MAPPER_SECRET"] = SECRET
        server = serving(command, health, self._folder, variables, ready="/health/ready")
        return child_of(stack.enter_context(server))

    def _grants(self, agents: list[str], scope: str) -> Load:
        grant = f"grant_type=client_credentials&scope={scope}&client_secret={SECRET}"
        return Load(self._token, self._folder, (f"{grant}&client_id={name}" for name in agents))

    def _warm_up(self, seconds: float) -> None:
        turn = seconds / WARM_UP_PASSES / len(self._loads)
        totals = []
        for _ in range(WARM_UP_PASSES):
            rates = {
                workload: load.send(turn, connections=WARM_UP_CONNECTIONS).rate
                for workload, load in self._loads.items()
            }
            totals.append(sum(rates.values()))
            shown = ", ".join(f"{workload} {rate:,.0f}" for workload, rate in rates.items())
            note(f"Warming Keycloak up, a second: {shown}")
        if totals[-1] > SETTLED_GAIN * totals[-2]:
            note("Keycloak was still getting faster. To be fair to it, raise --warm-up.")


def _install() -> Path:
    output(["mvn", "--batch-mode", "--quiet", "-Dmaven.test.skip=true", "package"], MAPPER)
    jar = MAPPER / "target/attp-keycloak-mapper.jar"
    return Path(output([ROOT / "scripts/fetch-keycloak", jar]).strip())


def _tables(port: int) -> str:
    return f"""
        [[oidc]]
        name = "keycloak"
        issuer = "http://127.0.0.1:{port}/realms/{realm.NAME}"
        audiences = ["attp"]
        scopes = ["payment_initiate", "data_read"]

        [[clients]]
        id = "keycloak"
        secret = "{SECRET}"
        mapper_for = "keycloak"
    """
