import { useEffect, useState } from "preact/hooks";
import { config } from "../config";
import { splitRole } from "../kitchen/needs";
import { recheck, session } from "../session";
import { useStore } from "../store";
import { Card } from "../ui/layout";

export function Who() {
  const { me, ended } = useStore(session);
  if (!me?.subject || ended) {
    return (
      <Card title="Who you are">
        <p class="muted">
          {config.mode === "none" ? "Anonymous. Nobody asks here." : "Nobody yet: you are not signed in."}
        </p>
      </Card>
    );
  }
  const roles = me.roles.map(splitRole);
  const origins = [...new Set(roles.map((role) => role.origin))];
  return (
    <Card title="Who you are">
      <div class="person">
        <span class="avatar" aria-hidden="true">
          {Array.from(me.name)[0]}
        </span>
        <p>
          <b>{me.name}</b>
          {me.expires_at && <Expiry at={me.expires_at} />}
        </p>
      </div>
      {me.grant && <Roles title="Role from the identity service" names={me.grant.role ? [me.grant.role] : []} />}
      {roles.length === 0 && <p class="muted small">Your token holds no roles.</p>}
      {origins.map((origin) => (
        <Roles
          key={origin}
          title={origin === "realm" ? "Roles from the realm" : `Roles from the client ${origin}`}
          names={roles.filter((role) => role.origin === origin).map((role) => role.name)}
        />
      ))}
    </Card>
  );
}

function Roles({ title, names }: { title: string; names: string[] }) {
  return (
    <div class="stack">
      <small>{title}</small>
      <ul class="chips" aria-label={title}>
        {names.map((name) => (
          <li key={name} class="chip">
            {name}
          </li>
        ))}
        {names.length === 0 && <li class="small">None yet. An administrator can give you one.</li>}
      </ul>
    </div>
  );
}

function Expiry({ at }: { at: number }) {
  const [now, setNow] = useState(Date.now);
  useEffect(() => {
    const timer = setInterval(() => setNow(Date.now()), 1000);
    return () => clearInterval(timer);
  }, []);
  const left = Math.max(0, Math.ceil(at - now / 1000));
  // The gateway renews its token when it is next used, and this is a use.
  useEffect(() => {
    if (left === 0 && !document.hidden) void recheck();
  }, [left === 0, at]);
  return (
    <small role="timer">
      {left > 0 ? `Token expires in ${Math.floor(left / 60)}:${String(left % 60).padStart(2, "0")}` : "Token expired"}
    </small>
  );
}
