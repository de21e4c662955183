/** What the identity service holds. */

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

export function StateChip({ state }: { state: State }) {
  const [tone, text] = STATES[state];
  return <span class={`chip ${tone}`}>{text}</span>;
}

/** A locked role cannot be newly given, but stays with those who hold it. */
export function roleOptions(roles: Role[], held: string | null = null): [string, string][] {
  const offered = roles.filter((role) => role.state === "ACTIVE" || role.identifier === held);
  const options = offered.map((role): [string, string] => [role.identifier, role.name]);
  if (offered.some((role) => role.identifier === held)) return options;
  return [[held ?? "", held ? `${held} (deleted)` : "Choose a role"], ...options];
}
