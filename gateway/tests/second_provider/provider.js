// A provider that shares no code with Keycloak. Its development sign-in form takes any name.
import { generateKeyPairSync, randomBytes, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:https";
import Provider from "oidc-provider";

const { port, clients, certificate, key, ca, fapi } = JSON.parse(process.argv[2]);
const signingKey = generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey.export({ format: "jwk" });
const peer = (ctx) => ctx.socket.getPeerCertificate();

const provider = new Provider(`https://localhost:${port}`, {
  clients,
  clientDefaults: { grant_types: ["authorization_code", "refresh_token"], id_token_signed_response_alg: "ES256" },
  clientAuthMethods: ["client_secret_basic", "tls_client_auth", "private_key_jwt"],
  jwks: { keys: [signingKey] },
  claims: { openid: ["sub"], profile: ["preferred_username", "groups"] },
  conformIdTokenClaims: false,
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, preferred_username: sub, groups: ["staff"] }) }),
  extraTokenClaims: () => ({ groups: ["staff"] }),
  issueRefreshToken: () => true,
  rotateRefreshToken: true,
  ttl: { AccessToken: 3, ClientCredentials: 300 },
  features: {
    ...(fapi && {
      fapi: { enabled: true, profile: "2.0" },
      dPoP: { enabled: true, nonceSecret: randomBytes(32), requireNonce: () => true },
      pushedAuthorizationRequests: { enabled: true, requirePushedAuthorizationRequests: true },
    }),
    revocation: { enabled: true },
    introspection: { enabled: true },
    clientCredentials: { enabled: true },
    mTLS: {
      enabled: true,
      tlsClientAuth: true,
      getCertificate: (ctx) => peer(ctx).raw && new X509Certificate(peer(ctx).raw),
      certificateAuthorized: (ctx) => ctx.socket.authorized,
      certificateSubjectMatches: (ctx, _, expected) => `CN=${peer(ctx).subject.CN}` === expected,
    },
    resourceIndicators: {
      getResourceServerInfo: (_, resource) => ({
        scope: "api",
        accessTokenFormat: resource.endsWith(":opaque") ? "opaque" : "jwt",
        jwt: { sign: { alg: "ES256" } },
      }),
    },
  },
});

const tls = { cert: readFileSync(certificate), key: readFileSync(key), ca: readFileSync(ca) };
createServer({ ...tls, requestCert: true, rejectUnauthorized: false }, provider.callback()).listen(port, "127.0.0.1");
