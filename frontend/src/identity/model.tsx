/** What the identity service holds. */
import type { Options } from "../form/fields";
import { Problem } from "../http";
import { distinct } from "../ui/names";

export type State = "ACTIVE" | "LOCKED" | "EXPIRED";

export interface User {
  id: string;
  type: "USER" | "APP";
  username: string;
  name: string;
  email: string | null;
  role: string | null;
  state: State;
  totp_required: boolean;
  totp_configured: boolean;
  /** By Keycloak, after too many wrong passwords. */
  blocked: boolean;
}

export interface Role {
  identifier: string;
  name: string;
  description: string;
  permissions: string[];
  state: State;
}

export const KINDS = { USER: "Person", APP: "Program" };

const STATES = { ACTIVE: ["good", "active"], LOCKED: ["gold", "locked"], EXPIRED: ["bad", "deleted"] } as const;

export function StateChip({ state, blocked }: { state: State; blocked?: boolean }) {
  if (blocked && state === "ACTIVE") return <span class="chip gold">blocked</span>;
  const [tone, text] = STATES[state];
  return <span class={`chip ${tone}`}>{text}</span>;
}

export const TOTP = { label: "Require a second factor (TOTP)", hint: "Keycloak sets it up at the next sign-in." };

/** A private key that was pasted by mistake must not even reach the gateway. */
export function publicKey(pem: string): string {
  if (!pem.includes("PRIVATE KEY")) return pem;
  throw Problem.at("public_key", "This is a private key, so it was not sent. Paste the one that says PUBLIC KEY.");
}

export const roleName = (role: Role, roles: Role[]) => distinct(role, roles, role.identifier);

/** A locked role cannot be newly given, but stays with those who hold it. */
export function roleOptions(roles: Role[], held: string | null = null): Options {
  const offered = roles.filter((role) => role.state === "ACTIVE" || role.identifier === held);
  const options: Options = offered.map((role) => [role.identifier, roleName(role, roles)]);
  if (offered.some((role) => role.identifier === held)) return options;
  return [[held ?? "", held ? `${held} (deleted)` : "Choose a role"], ...options];
}
