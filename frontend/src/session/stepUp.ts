/** Step-up authentication (RFC 9470): a route asks for a stronger or a more recent sign-in. */
import type { Demand } from "../headers";
import type { Method } from "../http";
import { signIn } from ".";

/** The method of the call for which this tab left for the provider. */
const LEFT_FOR = "teapot.step-up.v1";

const leftFor = sessionStorage.getItem(LEFT_FOR);
sessionStorage.removeItem(LEFT_FOR);

/** A change is never sent again unasked, so the user has to hear that it is still to do. */
export const changeWasInterrupted = leftFor !== null && leftFor !== "GET";

// A page that has come back does not leave again by itself, so a provider that cannot meet a demand causes no loop.
let mayLeave = leftFor === null;

export async function stepUp(demand: Demand, method: Method = "GET"): Promise<void> {
  sessionStorage.setItem(LEFT_FOR, method);
  await signIn(demand).catch((error: unknown) => {
    sessionStorage.removeItem(LEFT_FOR);
    throw error;
  });
}

export async function followChallenge(demand: Demand, method: Method): Promise<void> {
  if (!mayLeave) return;
  mayLeave = false;
  await stepUp(demand, method);
}

/** Only a person makes a change, so leaving again after one cannot loop. */
export function noteSuccess(method: Method): void {
  if (method !== "GET") mayLeave = true;
}
