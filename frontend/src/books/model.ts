/** Organisations, teams and recipe books. The page knows no role table: each reply's links say what to offer. */
import { url } from "../http";
import type { May } from "../links";
import { visible } from "../ui/names";

export const COLLECTIONS = {
  books: { one: "recipe book", many: "Recipe books" },
  teams: { one: "team", many: "Teams" },
  organisations: { one: "organisation", many: "Organisations" },
};

export type Collection = keyof typeof COLLECTIONS;

export const isCollection = (name: string): name is Collection => Object.hasOwn(COLLECTIONS, name);

export interface Group {
  id: string;
  kind: "organisation" | "team" | "book";
  name: string;
  description: string;
  parent: string | null;
  /** Null if the caller may not know it. */
  parent_name: string | null;
  parent_visible: boolean;
  effective_role: string | null;
  role_sources: RoleSource[];
}

/** What only a group's own address tells. */
export interface WholeGroup extends Group {
  sees_contents: boolean;
  /** How many of each kind a deletion would affect. */
  deletion: Record<"recipes" | "books" | "teams" | "shares", number> | null;
}

/** One way in which a person has access. `name` is the team's or the organisation's. */
export interface RoleSource {
  via: "member" | "share" | "team" | "organisation";
  role: string | null;
  name: string | null;
}

export interface Recipe {
  id: string;
  name: string;
  tea: string | null;
  steep_seconds: number;
  milk: boolean;
  notes: string;
}

export interface Invitation {
  id: string;
  username: string;
  role: string;
  invited_by: string;
  expires_at: string;
  to: Pick<Group, "id" | "kind" | "name">;
}

/** What each card on a group's page is given. */
export interface GroupProps {
  group: WholeGroup;
  address: string;
  may: May;
  /** Reads the group anew, since any change of its people or teams may alter the caller's role. False: access is over. */
  changed: () => Promise<boolean>;
}

export const pageOf = (group: Pick<Group, "id" | "kind">) => url`/${group.kind}s/${group.id}`;

/** Names need not be unique. The end of an id is random, and tells two of one name apart. */
export const markOf = (id: string) => `#${id.slice(-5)}`;

function describe({ via, role, name }: RoleSource): string {
  const holder = (kind: string) => (name === null ? `another ${kind}` : `the ${kind} ${visible(name)}`);
  if (via === "member") return `${role ?? ""} in person`;
  if (via === "organisation") return `oversight through ${holder("organisation")}`;
  return `${role ?? ""} through ${holder("team")}`;
}

export const describeAll = (sources: RoleSource[]) => sources.map(describe).join("; ");

export const asOptions = (roles: string[]) => roles.map((role): [string, string] => [role, role]);
