"""A stand-in OIDC issuer, whose RS256 tokens are shaped like Keycloak's.

A signature takes ten times as long as an exchange, so the tokens are kept between runs.
"""

import base64
import fcntl
import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .load import generator
from .process import CACHE, note, output

URL = "https://issuer.example/realms/bench"
ROLE = "attp-l3"
TEAMS = 1_000

_FOLDER = CACHE / "issuer-1"
_ISSUED_AT, _EXPIRES_AT = 1_767_225_600, 4_102_444_800
# A prime, so that tokens in turn visit every agent once, in another order than they enrolled in.
_STRIDE = 2_654_435_761
_BATCH = 10_000


def agent_id(agent: int) -> str:
    return str(uuid.uuid5(uuid.NAMESPACE_URL, f"{URL}/{agent}"))


def agent_claims(agent: int) -> dict[str, object]:
    return {
        "team": f"team-{agent % TEAMS}",
        "realm_access": {"roles": ["default-roles-bench", "offline_access", ROLE]},
    }


def key_set() -> Path:
    path = _FOLDER / "keys.json"
    with _locked("key"):
        if not path.exists():
            path.write_text(output([generator(), "key", _FOLDER / "key.der"]))
    return path


def tokens(fleet: int, count: int) -> list[str]:
    """Distinct tokens, of which any `fleet` in a row are for distinct agents."""
    key_set()
    found: list[str] = []
    with _locked(str(fleet)):
        for first in range(0, count, _BATCH):
            wanted = min(_BATCH, count - first)
            path = _FOLDER / f"tokens-{fleet}-{first}"
            batch = path.read_text().split() if path.exists() else []
            if len(batch) < wanted:
                note(f"Signing tokens for {fleet:,} agents, once: {first + wanted:,} of {count:,}")
                serials = range(first + len(batch), first + wanted)
                unsigned = "\n".join(_unsigned(fleet, serial) for serial in serials)
                batch += output([generator(), "sign", "key.der"], _FOLDER, unsigned).split()
                partial = _FOLDER / f"partial-{fleet}"
                partial.write_text("\n".join(batch))
                partial.replace(path)
            found += batch[:wanted]
    return found


def _unsigned(fleet: int, serial: int) -> str:
    agent = serial * _STRIDE % fleet
    claims = {
        "exp": _EXPIRES_AT,
        "iat": _ISSUED_AT,
        "jti": str(uuid.uuid4()),
        "iss": URL,
        "aud": ["attp", "account"],
        "sub": agent_id(agent),
        "typ": "Bearer",
        "azp": f"agent-{agent}",
        "scope": "profile email",
        "preferred_username": f"service-account-agent-{agent}",
        "client_id": f"agent-{agent}",
    }
    parts = [{"alg": "RS256", "typ": "JWT", "kid": "bench"}, claims | agent_claims(agent)]
    texts = (json.dumps(part, separators=(",", ":")).encode() for part in parts)
    return ".".join(base64.urlsafe_b64encode(text).decode().rstrip("=") for text in texts)


@contextmanager
def _locked(name: str) -> Iterator[None]:
    _FOLDER.mkdir(parents=True, exist_ok=True)
    with (_FOLDER / f"lock-{name}").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
