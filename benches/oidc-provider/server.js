// oidc-provider with its in-memory store. It cannot introspect a JWT, so it also issues opaque tokens.
import { generateKeyPairSync } from "node:crypto";
import Provider from "oidc-provider";

const { PORT, SECRET } = process.env;
const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });

/** @type {(context: unknown, resource: string) => object} */
const getResourceServerInfo = (_context, resource) => ({
  scope: "payment_initiate data_read",
  accessTokenFormat: resource === "urn:opaque" ? "opaque" : "jwt",
  jwt: { sign: { alg: "ES256" } },
});

new Provider(`http://127.0.0.1:${PORT}`, {
  clients: [
    {
      client_id: "shop",
      client_secret: SECRET,
      grant_types: ["client_credentials"],
      response_types: [],
      id_token_signed_response_alg: "ES256",
    },
  ],
  jwks: { keys: [privateKey.export({ format: "jwk" })] },
  ttl: { ClientCredentials: 7200 },
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    introspection: { enabled: true, allowedPolicy: () => true },
    resourceIndicators: { enabled: true, getResourceServerInfo },
  },
}).listen(Number(PORT), "127.0.0.1");
