import { useRef, useState } from "preact/hooks";
import { Button } from "../ui/Button";

interface Props {
  holder: string;
  role: string;
  /** Empty if the caller may not change it. */
  roles: string[];
  give: (role: string) => Promise<string>;
  reread: () => Promise<void>;
}

/** Choosing changes nothing until it is confirmed: an arrow key must not make someone an owner. */
export function RolePicker({ holder, role, roles, give, reread }: Props) {
  // A choice lapses when the role changes under it, or it would hide a colleague's change and then undo it.
  const [choice, choose] = useState<{ from: string; to: string }>();
  const chosen = choice?.from === role ? choice.to : undefined;
  const select = useRef<HTMLSelectElement>(null);
  if (roles.every((other) => other === role)) return <span class="chip">{role}</span>;

  async function apply(wanted: string) {
    const outcome = await give(wanted);
    select.current?.focus();
    choose(undefined);
    return outcome;
  }

  return (
    <>
      <select
        ref={select}
        aria-label={`Role of ${holder}`}
        value={chosen ?? role}
        onChange={(event) => choose({ from: role, to: event.currentTarget.value })}
      >
        {(roles.includes(role) ? roles : [role, ...roles]).map((option) => (
          <option key={option}>{option}</option>
        ))}
      </select>
      {chosen && chosen !== role && (
        <>
          {" "}
          <Button class="primary" action={() => apply(chosen)} reread={() => reread().then(() => choose(undefined))}>
            Change the role
          </Button>
          <Button class="quiet" action={() => choose(undefined)}>
            Cancel
          </Button>
        </>
      )}
    </>
  );
}
