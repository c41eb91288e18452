"""The benchmark's Keycloak realm: the shipped one, with many agents."""

import json
from typing import Any

from rig.issuer import ROLE
from rig.load import SECRET
from rig.process import ROOT

NAME = "attp"
# Few, because each takes a third of a second to import. They all stay in Keycloak's caches.
AGENTS = [f"agent-{number}" for number in range(32)]
# Their tokens are the subjects of exchanges.
RS256_AGENTS = [f"rs256-agent-{number}" for number in range(8)]
WITH_MAPPER, WITHOUT_MAPPER = "attp", "plain"


def export(authority_url: str) -> str:
    realm = json.loads((ROOT / "realm-export/attp-realm.json").read_text())
    scope = _named(realm["clientScopes"], "name", WITH_MAPPER)
    claim = _named(realm["clientScopes"], "name", "attp-claim")
    mapper = _named(claim["protocolMappers"], "protocolMapper", "attp-trust-mapper")
    mapper["config"]["attp.authority.url"] = authority_url
    # Both scopes give the same audience, so that the mapper is all that differs.
    realm["clientScopes"].remove(claim)
    realm["clientScopes"].append(scope | {"name": WITHOUT_MAPPER})
    scope["protocolMappers"] = [*scope["protocolMappers"], mapper]

    agent = _named(realm["clients"], "clientId", "agent-l3")
    agent["defaultClientScopes"].remove(claim["name"])
    agent["defaultClientScopes"].append("shop")
    agent |= {"secret": SECRET, "optionalClientScopes": [WITH_MAPPER, WITHOUT_MAPPER]}
    rs256 = {"attributes": {"access.token.signed.response.alg": "RS256"}}
    shop = _named(realm["clients"], "clientId", "shop") | {
        "secret": SECRET,
        "defaultClientScopes": ["basic", "roles"],
        "attributes": {"standard.token.exchange.enabled": "true"},
    }
    realm["clients"] = [
        shop,
        *(agent | {"clientId": name} for name in AGENTS),
        *(agent | {"clientId": name} | rs256 for name in RS256_AGENTS),
    ]
    realm["users"] = [
        {
            "username": f"service-account-{name}",
            "enabled": True,
            "serviceAccountClientId": name,
            "realmRoles": [ROLE],
        }
        for name in AGENTS + RS256_AGENTS
    ]
    return json.dumps(realm | {"defaultSignatureAlgorithm": "ES256", "accessTokenLifespan": 7200})


def _named(items: list[dict[str, Any]], key: str, name: str) -> dict[str, Any]:
    return next(item for item in items if item[key] == name)
