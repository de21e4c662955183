/** What each control needs. These are hints for people: the services decide, so every control can still be tried. */
import { useLayoutEffect } from "preact/hooks";
import { config, hasFeature } from "../config";
import { type May, offers } from "../links";
import { privateStore, session } from "../session";
import { useStore } from "../store";
import { Icon } from "../ui/Icon";

const TEA_USER = "realm:tea_user";
const TEA_ADMIN = "realm:tea_admin";
const USER = "teapot-gateway:user";
const PRIVILEGED = "teapot-gateway:privileged_user";
const ADMIN = "teapot-gateway:admin";

const NEEDS = {
  readTeas: { roles: [TEA_USER, TEA_ADMIN, ADMIN], permission: "TEA:TEAS:READ" },
  editTeas: { roles: [ADMIN], permission: "TEA:TEAS:EDIT" },
  deleteTeas: { roles: [ADMIN], permission: "TEA:TEAS:FULL" },
  brew: { roles: [USER, PRIVILEGED, ADMIN], permission: "TEA:CUPS:EDIT" },
  brewSpecial: { roles: [PRIVILEGED, ADMIN], permission: "TEA:SPECIAL_CUPS:EDIT" },
  refill: { roles: [ADMIN], permission: "MILK:STOCK:EDIT" },
  readCounts: { roles: [TEA_ADMIN], permission: "TEA:ADMIN:READ" },
  inspect: { roles: [TEA_ADMIN], permission: "IDENTITY:ADMINISTRATION:READ" },
  administer: { roles: [TEA_ADMIN], permission: "IDENTITY:ADMINISTRATION:FULL" },
};

export type Need = keyof typeof NEEDS;

/** A role is `NAMESPACE:ROLE`: the realm's `admin` is not a client's `admin`. */
export function splitRole(role: string): { origin: string; name: string } {
  const colon = role.indexOf(":");
  return { origin: role.slice(0, Math.max(colon, 0)), name: role.slice(colon + 1) };
}

const anyOf = new Intl.ListFormat("en-GB", { type: "disjunction" });

/** What the account lacks, in words, or null if it lacks nothing. */
export function useLack(need: Need): string | null {
  const { me } = useStore(session);
  const { roles, permission } = NEEDS[need];
  const linked = useStore(verdicts)[need];
  if (me?.grant) return me.grant.permissions.includes(permission) ? null : `Needs the permission ${permission}`;
  if (linked || config.mode === "none") return null;
  if (roles.some((role) => me?.roles.includes(role))) return linked === false ? "The policy does not allow this" : null;
  return `Needs the role ${anyOf.format(roles.map((role) => splitRole(role).name))}`;
}

type Verdicts = Partial<Record<Need, boolean>>;

const verdicts = privateStore<Verdicts>({});

/** A policy file can be edited, so where one decides, a reply's links count for more than the table above. */
export function useLinkedNeeds(headers: Headers | undefined, read: (may: May) => Verdicts): void {
  useLayoutEffect(() => {
    if (headers && hasFeature("books")) verdicts.set({ ...verdicts.value, ...read(offers(headers)) });
  }, [headers]);
}

export function Lack({ text, id }: { text: string | null; id?: string }) {
  if (!text) return null;
  return (
    <small class="lack" id={id}>
      <Icon name="lock" />
      {text}
    </small>
  );
}

/** Stands in for something that the account is not expected to see. */
export function Locked({ text, attempt }: { text: string; attempt: () => void }) {
  return (
    <div class="empty">
      <Lack text={text} />
      <button type="button" onClick={attempt}>
        Try anyway
      </button>
    </div>
  );
}
