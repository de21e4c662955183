import { config } from "../config";

/** A line about each configuration that Teapot ships. What really ran comes from the hops, not from here. */
const SUMMARIES: Record<string, string> = {
  client: "The gateway signs you in and keeps the tokens. The browser holds only a cookie.",
  "resource-server": "This page signs you in and holds the token. The gateway and each service check it.",
  none: "Nobody signs in and nothing is checked. It is the baseline for the others.",
  introspection: "This page holds the token, and each service asks Keycloak about it on every call.",
  "internal-token": "The gateway exchanges your token for a short-lived one, made for a single service.",
  policy: "This page holds the token, and each service asks its own policy engine.",
  opa: "This page holds the token. Envoy and Open Policy Agent guard each service.",
  "token-exchange":
    "The gateway and tea each exchange your token at Keycloak, for one that only the next service takes.",
};

export function summary(name: string): string {
  // A Map, since a configuration may be named `constructor`.
  const known = new Map(Object.entries({ ...config.demo?.descriptions, ...SUMMARIES }));
  return known.get(name) || "A configuration of your own.";
}
