"""An invented fleet that leaves every kind of record, and the questions that show each is read."""

import base64
import hashlib
import http.client
import json
import time
import uuid
from typing import Any
from urllib.parse import quote, urlencode

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

Json = dict[str, Any]

URL = "http://attp.example"
PARTNER = "a-secret-of-the-two-platforms-0123456789"
CONFIG = f"""issuer = "{URL}"
data_dir = "attp-data"
gates.sanctions.lists = ["list.csv"]
clients = [{{ id = "shop", secret = "shop-secret-0123456789", audiences = ["shop"] }}]
attestors = [{{ id = "ci", public_key_file = "attestor.pem" }}]
operators = [
  {{ id = "ops-1", token = "ops-1-token-0123456789" }},
  {{ id = "ops-2", token = "ops-2-token-0123456789" }},
]

[[oidc]]
name = "corp"
issuer = "https://id.example"
audiences = ["attp"]
jwks_file = "corp.json"
scopes = ["payment_initiate"]
delegates = ["helper"]

[atep]
tier_sessions = [2, 4, 6]
platforms = [{{ name = "there", url = "http://there.example", secret = "{PARTNER}" }}]
"""
LIST = "id,name\nV-1,Zephyrion Marine LLC\nV-2,Vorpal Quill Trading\n"
SHOP = {"authorization": "Basic " + base64.b64encode(b"shop:shop-secret-0123456789").decode()}
OPS, OPS_2 = ({"authorization": f"Bearer ops-{n}-token-0123456789"} for n in (1, 2))
OAUTH = "urn:ietf:params:oauth:"
STOPPED = "ATTP-KILL-SWITCH-ACTIVE"


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def canonical(value: Json) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()


def get(who: Json, path: str) -> Json:
    return {"method": "GET", "path": path, "headers": who, "body": ""}


def post(who: Json, path: str, **body: Any) -> Json:
    headers = {**who, "content-type": "application/json"}
    return {"method": "POST", "path": path, "headers": headers, "body": json.dumps(body)}


def form(who: Json, path: str, **fields: str) -> Json:
    headers = {**who, "content-type": "application/x-www-form-urlencoded"}
    return {"method": "POST", "path": path, "headers": headers, "body": urlencode(fields)}


def exchange(token: str, headers: Json | None = None, **more: str) -> Json:
    kinds = {"grant_type": OAUTH + "grant-type:token-exchange"}
    kinds["subject_token_type"] = OAUTH + "token-type:jwt"
    return form(headers or {}, "/oauth/token", subject_token=token, **kinds, **more)


def pay(token: str, name: str, cents: int, to: str = "Acme Ltd", **more: Any) -> Json:
    action = {"actionId": name, "action": "payment_initiate", "magnitude": cents, **more}
    return post(SHOP, "/v1/actions", token=token, counterparty=to, **action)


def introspect(token: str) -> Json:
    return form(SHOP, "/oauth/introspect", token=token)


class Key:
    def __init__(self) -> None:
        self.private = Ed25519PrivateKey.generate()
        raw = self.private.public_key().public_bytes(Encoding.Raw, PublicFormat.Raw)
        self.jwk = {"kty": "OKP", "crv": "Ed25519", "x": base64url(raw)}

    def sign(self, message: bytes) -> str:
        return base64url(self.private.sign(message))

    def signed(self, **value: Any) -> Json:
        return {**value, "signature": self.sign(canonical(value))}

    def jwt(self, header: Json, **claims: Any) -> str:
        claims |= {"iat": int(time.time()), "exp": int(time.time()) + 3000}
        parts = ({"alg": "EdDSA", **header}, {"jti": uuid.uuid4().hex, **claims})
        text = ".".join(base64url(canonical(part)) for part in parts)
        return f"{text}.{self.sign(text.encode())}"

    def sign_in(self, agent: str) -> Json:
        return form(
            {},
            "/oauth/token",
            grant_type="client_credentials",
            client_assertion_type=OAUTH + "client-assertion-type:jwt-bearer",
            client_assertion=self.jwt({}, iss=agent, sub=agent, aud=URL),
        )


class Api:
    def __init__(self, port: int) -> None:
        self.port = port
        self.cookies: dict[str, str] = {}

    def send(self, request: Json) -> tuple[int, str]:
        link = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        link.request(request["method"], request["path"], request["body"], request["headers"])
        response = link.getresponse()
        for line in response.msg.get_all("set-cookie", []):
            self.cookies[line.split("=")[0]] = line.split(";")[0]
        return response.status, response.read().decode()

    def __call__(self, request: Json) -> Any:
        status, text = self.send(request)
        assert status < 300, (request, text)
        return json.loads(text or "null")

    def answer(self, question: Json) -> Json:
        at = int(time.time() * 1000)
        status, text = self.send(question)
        assert status == question["status"], (question, status, text)
        assert all(word in text for word in question["says"]), (question, text)
        return {**question, "at": at, "answer": json.loads(text) if text[:1] == "{" else "*"}


class Scenario:
    def __init__(self) -> None:
        self.issuer, self.attestor, self.worker = Key(), Key(), Key()
        self.questions: list[Json] = []
        self.foreign_passport: Json = {}

    def public_keys(self) -> dict[str, str]:
        public = self.attestor.private.public_key()
        pem = public.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
        keys = {"keys": [{**self.issuer.jwk, "kid": "k1"}]}
        return {"attestor.pem": pem, "corp.json": json.dumps(keys) + "\n"}

    def ask(self, request: Json, *says: str, status: int = 200) -> None:
        """A question for later, with words that its answer must have."""
        self.questions.append({**request, "status": status, "says": says})

    def subject(self, agent: str, level: int) -> str:
        claims = {"sub": agent, "realm_access": {"roles": [f"attp-l{level}"]}}
        return self.issuer.jwt({"kid": "k1"}, iss="https://id.example", aud="attp", **claims)

    def token(self, api: Api, agent: str, level: int) -> str:
        return str(api(exchange(self.subject(agent, level)))["access_token"])

    def work(self, api: Api, token: str, status: str) -> str:
        path = "/v1/sessions/" + api(post(SHOP, "/v1/sessions", token=token))["sessionId"]
        api(post(SHOP, path + "/events", type="NAVIGATE", url="https://docs.example/a"))
        cost = {"costCents": 7} if status == "COMPLETED" else {}
        api(post(SHOP, path + "/status", status=status, **cost))
        return path

    def earn_a_passport_elsewhere(self, api: Api) -> None:
        token = self.token(api, "traveller", 2)
        for _ in range(3):
            self.work(api, token, "COMPLETED")
        self.foreign_passport = api(get(OPS, "/agents/traveller/passport?partner=there"))

    def fill(self, api: Api) -> None:
        for verb in ("freeze", "unfreeze"):
            for operator in (OPS, OPS_2):
                api(post(operator, f"/v1/{verb}", reason="a drill"))
        for part in (self.spend, self.reviews, self.stops, self.registry, self.track_records):
            part(api)
        self.attempts(api)
        self.releases(api)

    def spend(self, api: Api) -> None:
        token = self.token(api, "buyer", 2)
        self.ask(introspect(token), '"active":true')
        for name, outcomes in {
            "open": [],
            "done": ["success"],
            "refunded": ["failed"],
            "disputed": ["success", "disputed"],
        }.items():
            path = "/v1/actions/" + api(pay(token, name, 2500))["decisionId"]
            for outcome in outcomes:
                api(post(SHOP, path + "/outcome", status=outcome))
            self.ask(get(SHOP, path), (outcomes or ["pending"])[-1])
            if name in ("open", "done"):
                self.ask(pay(token, name, 2500), '"repeat":true')
                self.ask(post(SHOP, path + "/outcome", status="success"), "envelope")
        api(pay(token, "too much", 10001))
        self.ask(pay(token, "too much", 10001), "perAction", '"repeat":true')
        self.ask(pay(token, "done", 1), status=409)
        actor = {"actor_token": self.subject("helper", 2)}
        actor["actor_token_type"] = OAUTH + "token-type:jwt"
        delegated = api(exchange(token, **actor))["access_token"]
        api(pay(delegated, "delegated", 300))
        self.ask(pay(delegated, "delegated again", 300), '"allow"')
        self.ask(pay(token, "new", 2000), '"dayRemaining":39900')

    def reviews(self, api: Api) -> None:
        for agent, verb in {"held": "", "approved": "approve", "rejected": "reject"}.items():
            token = self.token(api, agent, 3)
            for step, cents in enumerate((100, 500, 1000, 5000, 10000)):
                last = pay(token, f"probe-{step}", cents)
                path = "/v1/reviews/" + api(last)["decisionId"]
            if verb:
                api(post(OPS, f"{path}/{verb}", reason="checked"))
            if verb == "reject":
                api(post(OPS, f"{path}/dismiss", reason="harmless"))
            self.ask(get(OPS, path), f'"status":"{agent}"', "envelope")
            self.ask(last, {"": '"review"', "approve": '"allow"', "reject": '"deny"'}[verb])
            self.ask(pay(token, "alike", 10000), '"deny"' if verb == "reject" else '"review"')
        token = self.token(api, "shipper", 2)
        cleared = api(pay(token, "cleared", 100, "Zephyrion Marine"))["decisionId"]
        api(post(OPS, f"/v1/reviews/{cleared}/clear", reason="a namesake"))
        api(pay(token, "blocked", 100, "Vorpal Quill Trading"))
        self.ask(get(OPS, "/v1/clearances?principal=corp"), "a namesake")
        self.ask(pay(token, "cleared again", 100, "Zephyrion Marine"), '"allow"')
        for queue in ("held", "anomalies", "matches"):
            self.ask(get(OPS, f"/v1/reviews?queue={queue}"), "decisionId")
            self.ask(get(OPS, f"/v1/reviews?queue={queue}&principal=corp"), "decisionId")

    def attempts(self, api: Api) -> None:
        token = self.token(api, "retrier", 3)
        for step, cents in enumerate((100, 500, 1000, 5000)):
            api(pay(token, f"step-{step}", cents))
        call = {"details": {"iban": "DE89"}}
        path = "/v1/reviews/" + api(pay(token, "exact", 10000, **call))["decisionId"]
        api(post(OPS, path + "/approve"))
        api(pay(token, "exact", 10000, attempt={"id": "lost"}, **call))
        for attempt, action in {"lost": "exact", "late": "unsent"}.items():
            api(post(SHOP, f"/v1/attempts/{attempt}/cancel", agentId="retrier", actionId=action))
        self.ask(get(OPS, path), "DE89", '"failed"')
        self.ask(pay(token, "unsent", 1, attempt={"id": "late"}), "cancelled", status=409)
        self.ask(pay(token, "exact", 10000, attempt={"id": "other"}), status=409)
        unkeyed = {"id": "again", "generatedActionId": True}
        self.ask(pay(token, "made up", 10000, attempt=unkeyed, **call), '"allow"', '"exact"')

    def releases(self, api: Api) -> None:
        key, token = Key(), self.token(api, "former", 2)
        self.register(api, "acme", "squatter", key)
        for agent in ("former", "squatter"):
            api({**post(OPS, f"/v1/agents/{agent}"), "method": "DELETE"})
        api(post(OPS, "/v1/agents/former/release"))
        api(post(OPS, "/v1/agent-keys/release", publicKey=key.jwk))
        self.token(api, "look\u200balike", 2)
        new = {"principalId": "acme", "scope": []}
        self.ask(post(OPS, "/v1/agents", agentId="former", publicKey=key.jwk, **new), status=201)
        self.ask(introspect(token), '"active":false')
        self.ask(post(OPS, "/v1/agents", agentId="lookalike", **new), status=409)

    def stops(self, api: Api) -> None:
        for agent in ("killed", "reactivated", "deleted"):
            token = self.token(api, agent, 2)
            api(pay(token, "before", 700))
            api(post(OPS, f"/v1/agents/{agent}/kill", reason="odd purchases"))
            self.ask(introspect(token), '"active":false')
        api(post(OPS, "/v1/agents/reactivated/reactivate"))
        api({**post(OPS, "/v1/agents/deleted"), "method": "DELETE"})
        time.sleep(1.1)
        self.ask(exchange(self.subject("killed", 2)), STOPPED, status=400)
        self.ask(exchange(self.subject("deleted", 2)), STOPPED, status=400)
        self.ask(exchange(self.subject("reactivated", 2)), "access_token")
        token = self.token(api, "buyer", 2)
        api(form(SHOP, "/oauth/revoke", token=token))
        self.ask(introspect(token), '"active":false')

    def register(self, api: Api, principal: str, agent: str, key: Key) -> None:
        body = {"agentId": agent, "name": "Zoë's " + agent, "scope": ["payment*"], "level": 2}
        api(post(OPS, "/v1/agents", principalId=principal, publicKey=key.jwk, **body))

    def registry(self, api: Api) -> None:
        acme = {"id": "acme", "jurisdiction": "GB", "dailyLimit": 1500, "public": True}
        owner = {"authorization": "Bearer " + api(post(OPS, "/v1/principals", **acme))["apiKey"]}
        api(post(OPS, "/v1/principals", id="closed"))
        old, key, other = Key(), self.worker, Key()
        self.register(api, "acme", "worker", old)
        api(post(owner, "/v1/agents/worker/keys", publicKey=key.jwk))
        statement = self.attestor.signed(attestor="ci", codeDigest="sha256:" + "ab" * 32)
        digest = statement["codeDigest"]
        api(post(owner, "/v1/agents/worker/attest", codeDigest=digest, statement=statement))
        self.ask(get(owner, "/v1/agents/worker"), digest)
        self.ask(old.sign_in("worker"), "access_token")
        self.ask(post(owner, "/v1/agents", scope=[], publicKey=key.jwk), status=409)
        self.ask(post(owner, "/v1/agents", scope=[], agentId="buyer"), status=409)

        used = key.sign_in("worker")
        token = api(used)["access_token"]
        self.ask(used, status=401)
        action = {"actionId": "signed", "action": "payment_initiate", "magnitude": 1000}
        now = int(time.time() * 1000)
        request = key.signed(
            agentId="worker", nonce="n-1", timestamp=now, counterparty="Bo Ltd", **action
        )
        decided = api(post(SHOP, "/v1/actions", request=request))
        assert decided["decision"] == "allow", decided
        self.ask(post(SHOP, "/v1/actions", request=request), "ATTP-NONCE-REPLAY")
        self.ask(pay(token, "over the total", 600), '"limit":"principal"')

        self.register(api, "closed", "idle", other)
        api(other.sign_in("idle"))
        api(post(OPS, "/v1/principals/closed/kill", reason="contract ended"))
        self.ask(get({}, "/v1/trust/idle"), "DENY")
        self.register(api, "acme", "revoked", Key())
        api(post(owner, "/v1/agents/revoked/revoke"))

    def track_records(self, api: Api) -> None:
        token = api(self.worker.sign_in("worker"))["access_token"]
        for status in ("COMPLETED", "FAILED", "COMPLETED", "COMPLETED", "RUNNING"):
            running = self.work(api, token, status)
        for name in ("released", "held"):
            api(post(SHOP, "/v1/vcap/escrows", token=token, escrowId=name, amountCents=900))
        released = post(SHOP, "/v1/vcap/settlements", escrowId="released", status="RELEASED")
        api(released)
        api(post(OPS, "/v1/agents/worker/tier/review", approved=True))
        api(post(OPS, "/v1/agents/worker/tier/demote", tier="BASIC"))
        api(post(OPS, "/agents/worker/passport/imports", **self.foreign_passport))
        for view in ("", "/public", "/envelope", "/aggregate", "/log"):
            self.ask(get(OPS, "/agents/worker/passport" + view))
        self.ask(get(OPS, "/v1/agents/worker/tier"), '"demotedTo":"BASIC"')
        self.ask(released, '"repeat":true')
        self.ask(post(SHOP, "/v1/vcap/settlements", escrowId="held", status="REFUNDED"))
        self.ask(post(SHOP, running + "/status", status="COMPLETED"))
        self.ask(post(OPS, "/agents/buyer/passport/imports", **self.foreign_passport), status=409)
        self.ask(get(OPS, "/agents/worker/passport/log"))

    def leave_unsealed(self, api: Api) -> None:
        """After a restart has sealed the rest: what lives briefly, and entries not yet sealed."""
        for answered in (True, False):
            text = api(post(SHOP, "/v1/challenges", agentId="worker"))["challenge"]
            proof = {"challenge": text, "signature": self.worker.sign(text.encode())}
            request = post(SHOP, "/v1/challenges/verify", agentId="worker", **proof)
            if answered:
                api(request)
            self.ask(request, "CHALLENGE_REPLAYED" if answered else '"verified":true')
        key = Key()
        header = {"typ": "dpop+jwt", "jwk": key.jwk}
        dpop = {"dpop": key.jwt(header, htm="POST", htu=URL + "/oauth/token")}
        bound = exchange(self.subject("buyer", 2), dpop)
        api(bound)
        self.ask(bound, "invalid_dpop_proof", status=400)
        api(get({}, "/v1/trust/worker"))
        self.console(api)

        for path in ("/v1/agents", "/v1/agents?principalId=acme", "/v1/principals"):
            self.ask(get(OPS, path), "acme")
        for agent in api(get(OPS, "/v1/agents"))["agents"]:
            self.ask(get(OPS, "/v1/agents/" + quote(agent["agentId"])))
        for path in ("jwks.json", "atep-keys.json"):
            self.ask(get({}, "/.well-known/" + path), "kid")
        api(post(OPS, "/v1/freeze", reason="left pending"))
        self.ask(post(OPS_2, "/v1/freeze"), '"frozen":true', "left pending")
        self.ask(get({}, "/v1/trust/buyer"), "DENY")

    def console(self, api: Api) -> None:
        page = api.send(get({}, "/console/login"))[1]
        csrf = page.split('name="csrf" value="')[1].split('"')[0]
        login = {"csrf": csrf, "token": OPS["authorization"].split()[1]}
        api.send(form({"cookie": "; ".join(api.cookies.values())}, "/console/login", **login))
        browser = {"cookie": "; ".join(api.cookies.values())}
        for path, words in {
            "": ["shipper", "buyer"],
            "/agents?q=zo": ["worker", "idle"],
            "/agents?stopped=on&principal=corp": ["killed"],
            "/agents/shipper": ["Vorpal Quill Trading"],
            "/hints": ["worker", "idle"],
            "/audit?chain=system": ["a drill"],
        }.items():
            self.ask(get(browser, "/console" + path), *words)

    def chains(self, api: Api) -> list[Json]:
        """Each export, without the fresh checkpoint that ends it."""
        found = []
        for chain in ("system", "corp", "acme", "closed"):
            lines = api.send(get(OPS, "/v1/audit?chain=" + chain))[1].splitlines(keepends=True)
            digest = hashlib.sha256("".join(lines[:-1]).encode()).hexdigest()
            end = json.loads(lines[-1])
            found.append({"chain": chain, "lines": len(lines) - 1, "sha256": digest, "end": end})
        return found
