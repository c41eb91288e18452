"""The npm package oidc-provider, on a pinned Node.js that it supports."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from rig.load import HAS_TOKEN, IS_ACTIVE, SECRET, Load, Route, introspections
from rig.process import ROOT, free_port, output, scratch, serving

from .measure import WARM_UP_SECONDS, Options, WarmServer, signed_claims

WORKLOADS = ["issue", "introspect"]
HOME = ROOT / "benches/oidc-provider"
GRANT = "grant_type=client_credentials&scope=payment_initiate+data_read"
# Its store holds 1,000 entries.
OPAQUE_TOKENS = 500


class OidcProvider:
    def __init__(self, options: Options, stack: ExitStack) -> None:
        installed, pins = HOME / "node_modules/.package-lock.json", HOME / "package-lock.json"
        if not installed.exists() or installed.stat().st_mtime < pins.stat().st_mtime:
            output(["npm", "ci", "--no-audit", "--no-fund"], HOME)
        architecture = "arm64" if os.uname().machine == "aarch64" else "x64"
        command = [HOME / f"node_modules/node-linux-{architecture}/bin/node", HOME / "server.js"]
        port, folder = free_port(), scratch(stack)
        variables = {"PORT": str(port), "SECRET": SECRET, "NODE_ENV": "production", "DEBUG": ""}
        self._pid = stack.enter_context(serving(command, port, folder, variables))

        token = Route(port, "/token", (HAS_TOKEN,), client="shop")
        introspection = Route(port, "/token/introspection", (IS_ACTIVE,), client="shop")
        opaque = Load(token, folder, [f"{GRANT}&resource=urn:opaque"]).tokens(OPAQUE_TOKENS)
        self._loads = {
            "issue": Load(token, folder, [f"{GRANT}&resource=urn:jwt"]),
            "introspect": introspections(introspection, folder, opaque),
        }
        signed_claims(self._loads["issue"].tokens(1), "ES256")
        # V8 settles far sooner than the JVM.
        for load in self._loads.values():
            load.send(options.warm_up / 25)

    @contextmanager
    def ready(self, workload: str) -> Iterator[WarmServer]:
        self._loads[workload].send(WARM_UP_SECONDS)
        yield WarmServer(self._loads[workload], self._pid)
