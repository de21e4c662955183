import { call } from "../api";
import { useDraft } from "../form/draft";
import { bind, Check, Count } from "../form/fields";
import { Form } from "../form/Form";
import { Card } from "../ui/layout";
import { Notice } from "../ui/Notice";
import { Loaded, type Resource, useResource } from "../ui/resource";
import { KINDS } from "./model";

const RULES = "/api/identity/password-rules";
const LIFETIMES = "/api/identity/token-lifetimes";

const COUNTS = {
  min_length: { label: "Least length" },
  max_length: { label: "Greatest length" },
  validity_days: { label: "Valid for (days)", hint: "0 is for ever." },
  min_letters: { label: "Least letters" },
  min_digits: { label: "Least digits" },
  min_special: { label: "Least special characters" },
  min_classes: { label: "Least character classes", hint: "Of four: small, capital, digit, special." },
};

const SWITCHES = {
  allow_runs: { label: "Allow simple runs", hint: "Such as qwert or 12345." },
  allow_whitespace: { label: "Allow white space" },
  enabled: { label: "Enforce these rules", hint: "Keycloak applies them whenever a password is set." },
};

type Rules = Record<keyof typeof COUNTS, number> & Record<keyof typeof SWITCHES, boolean>;

const keysOf = <T extends object>(table: T) => Object.keys(table) as (keyof T)[];
/** The counts of a body or a draft, turned into the other's kind. */
const counts = <V,>(from: Record<keyof typeof COUNTS, unknown>, convert: (count: unknown) => V) =>
  Object.fromEntries(keysOf(COUNTS).map((key) => [key, convert(from[key])])) as Record<keyof typeof COUNTS, V>;

export function PasswordRules() {
  const resource = useResource<Rules>(RULES);
  return (
    <Card title="Password rules">
      {resource.reply?.body.enabled === false && (
        <Notice title="These rules are not enforced.">Any password is accepted, however short.</Notice>
      )}
      <Loaded resource={resource}>{(rules) => <RulesForm rules={rules} resource={resource} />}</Loaded>
    </Card>
  );
}

function RulesForm({ rules, resource }: { rules: Rules; resource: Resource<Rules> }) {
  const { allow_runs, allow_whitespace, enabled } = rules;
  const draft = useDraft(RULES, { ...counts(rules, String), allow_runs, allow_whitespace, enabled });

  async function save() {
    const body = { ...draft.value, ...counts(draft.value, Number) };
    const { body: saved } = await call<Rules>("PUT", RULES, { body, tag: resource.reply?.tag });
    await resource.refresh();
    return saved.enabled ? "Saved the password rules." : "Saved, but not enforced: any password is accepted.";
  }

  return (
    <Form verb="Save the rules" draft={draft} submit={save} reread={resource.reread}>
      <div class="fields">
        {keysOf(COUNTS).map((key) => (
          <Count key={key} {...COUNTS[key]} required {...bind(draft, key)} />
        ))}
      </div>
      {keysOf(SWITCHES).map((key) => (
        <Check key={key} {...SWITCHES[key]} {...bind(draft, key)} />
      ))}
    </Form>
  );
}

const TOKENS = { outside_seconds: "External token (seconds)", inside_seconds: "Internal token (seconds)" };

type Kind = keyof typeof KINDS;
type Token = keyof typeof TOKENS;
type Seconds = Record<Kind, Record<Token, number>>;

export function Lifetimes() {
  const resource = useResource<Seconds>(LIFETIMES);
  return (
    <Card title="Token lifetimes">
      <p class="muted">Keycloak issues the external token. The gateway exchanges it for an internal one.</p>
      <Loaded resource={resource}>{(held) => <LifetimesForm held={held} resource={resource} />}</Loaded>
    </Card>
  );
}

function LifetimesForm({ held, resource }: { held: Seconds; resource: Resource<Seconds> }) {
  const fields = keysOf(KINDS).flatMap((kind) =>
    keysOf(TOKENS).map((token) => [`${kind}.${token}`, String(held[kind][token])]),
  );
  const draft = useDraft(LIFETIMES, Object.fromEntries(fields) as Record<`${Kind}.${Token}`, string>);

  async function save() {
    const of = (kind: Kind) =>
      Object.fromEntries(keysOf(TOKENS).map((token) => [token, Number(draft.value[`${kind}.${token}`])]));
    await call("PUT", LIFETIMES, { body: { USER: of("USER"), APP: of("APP") }, tag: resource.reply?.tag });
    await resource.refresh();
    return "Saved the token lifetimes.";
  }

  return (
    <Form verb="Save the lifetimes" draft={draft} submit={save} reread={resource.reread}>
      <div class="pair">
        {keysOf(KINDS).map((kind) => (
          <fieldset key={kind} class="tile">
            <legend>{KINDS[kind]}</legend>
            {keysOf(TOKENS).map((token) => (
              <Count key={token} label={TOKENS[token]} required {...bind(draft, `${kind}.${token}`)} />
            ))}
          </fieldset>
        ))}
      </div>
    </Form>
  );
}
