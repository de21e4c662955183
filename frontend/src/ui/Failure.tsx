import type { Problem } from "../http";
import { session, whyEnded } from "../session";
import { stepUp } from "../session/stepUp";
import { useStore } from "../store";
import { Button } from "./Button";
import { Icon } from "./Icon";

function headline({ status, code }: Problem): string {
  if (status === 401) return "Your credential was refused";
  if (status === 403) return "You may not do that";
  if (status === 404) return "Not found";
  if (status === 400 || status === 422 || code === "invalid_request") return "Check what you entered";
  if (status === 412) return "Somebody else has changed this";
  if (status >= 502 && status <= 504) return "A service is unavailable";
  if (["unreachable", "timeout", "provider_unavailable"].includes(code)) return "No connection";
  return "That did not work";
}

/** A 401 or a 412 speaks to a program, so a person gets other words. */
function useWords(problem: Problem): [headline: string, text: string] {
  const { me, ended } = useStore(session);
  if (problem.status === 401) {
    if (ended) return ["Your sign-in has ended", whyEnded(ended)];
    if (!me) return ["You are not signed in", "Sign in, and try again."];
    if (problem.particulars.demand)
      return ["This needs a stronger or a newer sign-in", "Your present one is not enough."];
  }
  if (problem.status === 412) return [headline(problem), "Nothing was done. Look at it again, and then decide."];
  return [headline(problem), Object.values(problem.particulars.fields ?? {}).join(" ") || problem.message];
}

/** Plain words first, then the reply as it came: people are here to see it. */
export function ProblemText({ problem }: { problem: Problem }) {
  const [title, text] = useWords(problem);
  const { demand } = problem.particulars;
  return (
    <div>
      <strong>{title}</strong>
      <p>{text}</p>
      {problem.status > 0 && (
        <code>
          {problem.status} {problem.code}
        </code>
      )}
      {demand && (
        <p>
          <Button action={() => stepUp(demand)}>Confirm who you are</Button>
        </p>
      )}
    </div>
  );
}

export function Failure({ problem, retry }: { problem: Problem | undefined; retry?: () => void }) {
  if (!problem) return null;
  return (
    <div class="notice bad" role="alert">
      <Icon name="warning" />
      <ProblemText problem={problem} />
      {retry && (
        <button type="button" onClick={retry}>
          Try again
        </button>
      )}
    </div>
  );
}
