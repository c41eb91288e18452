// Judges ATEP documents with ajv, canonicalize, Node's crypto and Digital Bazaar's credential libraries.
// Usage: node atep.js < JOB_JSON. Prints what the libraries returned, for the test to judge.
import { createHash, createHmac, createPublicKey, verify } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { contexts } from "@digitalbazaar/credentials-context";
import { DataIntegrityProof } from "@digitalbazaar/data-integrity";
import { createVerifyCryptosuite } from "@digitalbazaar/eddsa-jcs-2022-cryptosuite";
import { verifyCredential } from "@digitalbazaar/vc";
import Ajv from "ajv";
import addFormats from "ajv-formats";
import canonicalize from "canonicalize";

const job = JSON.parse(readFileSync(0, "utf8"));
const fetched = async (url) => (await fetch(url)).json();

function signedByEd25519(keys, body, signature) {
  const digest = createHash("sha512").update(canonicalize(body)).digest();
  const signs = (key) => verify(null, digest, createPublicKey({ key, format: "jwk" }), Buffer.from(signature, "base64url"));
  return keys.some(signs);
}

// did:web, but without TLS, since the authority is on loopback.
async function documentLoader(url) {
  if (!url.startsWith("did:web:")) return { document: contexts.get(url), documentUrl: url };
  const [did, fragment] = url.split("#");
  const document = await fetched(`http://${decodeURIComponent(did.split(":")[2])}/.well-known/did.json`);
  const method = document.verificationMethod.find(({ id }) => id === url);
  return { document: fragment ? { "@context": document["@context"][1], ...method } : document, documentUrl: url };
}

const checks = {
  // Gives the validator's errors.
  schema(document, name) {
    const files = readdirSync(job.schemas).map((file) => readFileSync(`${job.schemas}/${file}`, "utf8"));
    const ajv = addFormats(new Ajv({ strict: false, schemas: files.map((text) => JSON.parse(text)) }));
    ajv.validate(`https://atep.dev/schemas/v1/${name}.schema.json`, document);
    return ajv.errors ?? [];
  },
  async envelope({ signature, ...body }) {
    const { keys } = await fetched(body.issuer.public_key_url);
    return signedByEd25519(keys, body, signature.value);
  },
  async fragment({ issuer: { signature, ...issuer }, ...rest }) {
    const { keys } = await fetched(`${issuer.platform_url}/.well-known/atep-keys.json`);
    return signedByEd25519(keys, { issuer, ...rest }, signature);
  },
  hmac({ issuer: { signature, ...issuer }, ...rest }, secret) {
    return createHmac("sha256", secret).update(canonicalize({ issuer, ...rest })).digest("hex") === signature;
  },
  async credential(credential) {
    const suite = new DataIntegrityProof({ cryptosuite: createVerifyCryptosuite() });
    const { verified, error } = await verifyCredential({ credential, suite, documentLoader });
    return verified || (error.errors?.[0] ?? error).message;
  },
};

const results = [];
for (const [check, ...values] of job.checks) results.push(await checks[check](...values));
console.log(JSON.stringify(results));
