// A receiver's checks, made of jose and the Standard Webhooks library, with nothing specific to attp.
// Reads the requests from standard input, and prints what the libraries returned, for the test to judge.
import { readFileSync } from "node:fs";
import { createLocalJWKSet, jwtVerify } from "jose";
import { Webhook } from "standardwebhooks";

const { keys, issuer, audience, secret, requests } = JSON.parse(readFileSync(0, "utf8"));

async function verify({ headers, body }) {
  if (headers["content-type"] !== "application/secevent+jwt") {
    return new Webhook(secret).verify(body, headers);
  }
  const options = { issuer, audience, typ: "secevent+jwt", requiredClaims: ["jti", "iat", "events"] };
  return (await jwtVerify(body, createLocalJWKSet(keys), options)).payload;
}

const results = requests.map((request) => verify(request).catch((error) => ({ refused: error.message })));
console.log(JSON.stringify(await Promise.all(results)));
