import { useMemo, useState } from "preact/hooks";
import { kept } from "../session";

/** State that is still there after Back or a reload, such as the page of a list. */
export function useRemembered<T>(name: string, initial: T): [T, (value: T) => void] {
  const state = useMemo(() => {
    const slot = kept<T>(name);
    return { slot, value: slot.read() };
  }, [name]);
  const [, redraw] = useState({});
  return [
    state.value ?? initial,
    (value) => {
      state.value = value;
      state.slot.write(value);
      redraw({});
    },
  ];
}
