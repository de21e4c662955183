import { call } from "../api";

export interface Tea {
  name: string;
  description: string;
  steep_seconds: number;
  special: boolean;
}

/** Brews a cup, and gives the tea service's words about it. */
export type Brew = (tea: string, milk: boolean) => Promise<string>;

export const brew: Brew = async (tea, milk) =>
  (await call<{ message: string }>("POST", "/api/cups", { body: { tea, milk } })).body.message;

export function duration(seconds: number): string {
  const [minutes, rest] = [Math.floor(seconds / 60), seconds % 60];
  return [minutes > 0 && `${minutes} min`, (rest > 0 || minutes === 0) && `${rest} s`].filter(Boolean).join(" ");
}
