// An agent and a resource server made of openid-client and jose, with nothing specific to attp.
// Usage: node oauth.js SETTINGS_JSON. Prints what the libraries returned, for the test to judge.
import { createRemoteJWKSet, jwtVerify } from "jose";
import * as client from "openid-client";

const { realm, agent, authority, shop } = JSON.parse(process.argv[2]);
// The servers are on loopback, without TLS.
const options = { execute: [client.allowInsecureRequests] };
const discover = (issuer, id, auth, algorithm) =>
  client.discovery(new URL(issuer), id, undefined, auth, { ...options, algorithm });

const keycloak = await discover(realm, agent.id, client.ClientSecretBasic(agent.secret), "oidc");
const { access_token: subjectToken } = await client.clientCredentialsGrant(keycloak);

const results = [];
for (const [algorithm, auth] of [
  ["oidc", client.ClientSecretBasic(shop.secret)],
  ["oauth2", client.ClientSecretPost(shop.secret)],
]) {
  const attp = await discover(authority, shop.id, auth, algorithm);
  const exchange = (audience) =>
    client.genericGrantRequest(attp, "urn:ietf:params:oauth:grant-type:token-exchange", {
      subject_token: subjectToken,
      subject_token_type: "urn:ietf:params:oauth:token-type:access_token",
      audience,
    });

  const { access_token: token } = await exchange(shop.audience);
  const keys = createRemoteJWKSet(new URL(attp.serverMetadata().jwks_uri));
  const { payload: verified } = await jwtVerify(token, keys, {
    issuer: authority,
    audience: shop.audience,
    typ: "at+jwt",
    requiredClaims: ["exp", "sub", "client_id", "iat", "jti"],
  });
  const introspected = await client.tokenIntrospection(attp, token);
  await client.tokenRevocation(attp, token);
  const revoked = await client.tokenIntrospection(attp, token);
  const refusal = await exchange("https://unknown.example").catch((error) => error.error);
  results.push({ verified, introspected, revoked, refusal });
}
console.log(JSON.stringify(results));
