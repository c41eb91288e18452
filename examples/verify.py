#!/usr/bin/env python3
"""Verifies a passport, a receipt and an exported audit chain against a saved key set.

It needs Python 3.11 and requirements.txt, and no server. The formats are in docs/audit.md.
Exits 0 when all is good, 1 with the cause when a document is not, and 2 on a usage error.
"""

import argparse
import base64
import hashlib
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import rfc8785
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.hashes import SHA256

Json = dict[str, Any]
Keys = dict[str, ec.EllipticCurvePublicKey]

GENESIS = hashlib.sha256(b"ATTP-GENESIS").hexdigest()


def verify_passport(passport: Json, keys: Keys) -> str:
    verify_signature(passport, keys)
    expires = datetime.fromisoformat(passport["expiresAt"])
    require(datetime.now(UTC) < expires, f"it expired at {passport['expiresAt']}")
    return f"agent {passport['agentId']!r}, L{passport['trustLevel']} when issued"


def verify_receipt(receipt: Json, keys: Keys) -> str:
    verify_signature(receipt, keys)
    envelope = receipt["envelope"]
    verify_signature(envelope, keys)
    require(link(envelope["previousHash"], envelope) == receipt["hash"], "the hash is wrong")
    return f"position {receipt['position']} of chain {receipt['chain']!r}"


def verify_chain(path: Path, keys: Keys, receipt: Json | None) -> str:
    chain, position, head, sealed = None, 0, GENESIS, False
    holds_receipt = False
    with path.open(encoding="utf-8-sig") as lines:
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            with about(f"line {number}"):
                row = parse(line)
                sealed = "checkpoint" in row
                if sealed:
                    row = row["checkpoint"]
                    verify_signature(row, keys)
                else:
                    entry = row["entry"]
                    if entry["type"] == "action":
                        verify_signature(entry, keys)
                        require(entry["previousHash"] == head, "previousHash is wrong")
                    position, head = position + 1, link(head, entry)
                chain = chain or row["chain"]
                require(row["chain"] == chain, f"it is not of chain {chain!r}")
                require(row["position"] == position, f"position {position} was expected")
                require(row["hash"] == head, f"the hash at position {position} is wrong")
                if receipt and all(row[k] == receipt[k] for k in ("chain", "position", "hash")):
                    holds_receipt = True
    require(sealed and "at" in row, "it was cut off: the last line is no checkpoint")
    require(receipt is None or holds_receipt, "it does not hold the receipt's entry")
    return f"{position} entries of chain {chain!r}, as it was at {row['at']}"


def verify_signature(signed: Json, keys: Keys) -> None:
    require(signed["kid"] in keys, f"the key {signed['kid']!r} is unknown or revoked")
    raw = from_base64url(signed["signature"])
    require(len(raw) == 64, "the signature is not 64 bytes")
    r, s = int.from_bytes(raw[:32], "big"), int.from_bytes(raw[32:], "big")
    message = rfc8785.dumps({k: v for k, v in signed.items() if k != "signature"})
    try:
        keys[signed["kid"]].verify(utils.encode_dss_signature(r, s), message, ec.ECDSA(SHA256()))
    except InvalidSignature:
        raise ValueError("the signature is wrong") from None


def link(previous: str, entry: Json) -> str:
    return hashlib.sha256(bytes.fromhex(previous) + rfc8785.dumps(entry)).hexdigest()


def public_key(jwk: Json) -> ec.EllipticCurvePublicKey:
    point = b"\x04" + from_base64url(jwk["x"]) + from_base64url(jwk["y"])
    return ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)


def from_base64url(text: str) -> bytes:
    return base64.b64decode(text + "=" * (-len(text) % 4), altchars="-_", validate=True)


def load(path: Path, wrapper: str) -> Json:
    """Reads a document that was saved alone, or with the answer that it came in."""
    document = parse(path.read_bytes())
    inner: Json = document.get(wrapper, document)
    return inner


def parse(text: str | bytes) -> Json:
    # Of two members with one name, a reader might believe the one that was not verified.
    def unique(members: list[tuple[str, Any]]) -> Json:
        require(len(dict(members)) == len(members), "a member is repeated")
        return dict(members)

    document: Json = json.loads(text, object_pairs_hook=unique)
    require(isinstance(document, dict), "it is no JSON object")
    return document


def require(holds: bool, cause: str) -> None:
    if not holds:
        raise ValueError(cause)


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Says where a failure was found."""
    try:
        yield
    except KeyError as missing:
        raise ValueError(f"{subject}: the member {missing} is missing") from None
    except (ValueError, TypeError, AttributeError, OSError) as cause:
        raise ValueError(f"{subject}: {cause}") from None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jwks", type=Path, required=True, help="a saved /.well-known/jwks.json")
    parser.add_argument("--passport", type=Path)
    parser.add_argument("--receipt", type=Path, help="with --chain, it must be in that chain")
    parser.add_argument("--chain", type=Path, help="an export that starts at position 1")
    args = parser.parse_args()
    if not (args.passport or args.receipt or args.chain):
        parser.error("give at least one of --passport, --receipt and --chain")

    with about(args.jwks):
        keys = {jwk["kid"]: public_key(jwk) for jwk in parse(args.jwks.read_bytes())["keys"]}
    receipt = None
    if args.passport:
        with about(args.passport):
            print("good passport:", verify_passport(load(args.passport, "passport"), keys))
    if args.receipt:
        with about(args.receipt):
            receipt = load(args.receipt, "receipt")
            print("good receipt:", verify_receipt(receipt, keys))
    if args.chain:
        with about(args.chain):
            print("good chain:", verify_chain(args.chain, keys, receipt))


if __name__ == "__main__":
    try:
        main()
    except ValueError as failure:
        sys.exit(str(failure))
