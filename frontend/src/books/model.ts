/** Organisations, teams and recipe books. The page knows no role table: each reply's links say what to offer. */
import { url } from "../http";
import type { May } from "../links";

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
  /** The caller's own. */
  role: string | null;
}

export interface Invitation {
  id: string;
  username: string;
  role: string;
  invited_by: string;
  to: Pick<Group, "id" | "kind" | "name">;
}

/** What each card on a group's page is given. */
export interface GroupProps {
  group: Group;
  address: string;
  may: May;
}

export const pageOf = (group: Pick<Group, "id" | "kind">) => url`/${group.kind}s/${group.id}`;

export const asOptions = (roles: string[]) => roles.map((role): [string, string] => [role, role]);
