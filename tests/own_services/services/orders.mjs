// Express with jose, and no line of Teapot. FAULT plants one mistake; BASE is the path that it serves under.
import express from "express";
import { createRemoteJWKSet, decodeJwt, decodeProtectedHeader, jwtVerify } from "jose";

const { AUDIENCE, BASE, FAULT, ISSUER, JWKS_URL, PORT } = process.env;
const keys = createRemoteJWKSet(new URL(JWKS_URL));

async function verify(token) {
  if (FAULT === "alg-none" && decodeProtectedHeader(token).alg === "none") return decodeJwt(token);
  const { payload } = await jwtVerify(token, keys, {
    algorithms: ["RS256"],
    issuer: ISSUER,
    audience: FAULT === "audience" ? undefined : AUDIENCE,
    typ: FAULT === "id-token" ? undefined : "at+jwt",
    clockTolerance: FAULT === "expiry" ? "100 years" : 0,
  });
  return payload;
}

async function signedIn(request, response, next) {
  try {
    request.claims = await verify(/^Bearer (.+)$/.exec(request.get("Authorization"))[1]);
  } catch {
    return response.set("WWW-Authenticate", "Bearer").sendStatus(401);
  }
  next();
}

function clerk(request, response, next) {
  if (FAULT === "role" || request.claims.realm_access?.roles.includes("clerk")) next();
  else response.sendStatus(403);
}

const routes = express.Router();
routes.get("/hours", (_, response) => response.json({ open: true }));
// Here the route that lacks its guard is one that the project file lists.
routes.get("/orders", FAULT === "guard" ? [] : [signedIn, clerk], (_, response) => response.json([]));
routes.post("/orders", signedIn, clerk, express.json(), (request, response) => response.status(201).json(request.body));
routes.get("/invoices/:invoice", signedIn, (_, response) => response.sendStatus(404));
routes.delete("/orders/:number", signedIn, clerk, (_, response) => response.sendStatus(204));
express().use(BASE, routes).listen(PORT, "127.0.0.1");
