const PATHS = {
  check: "M5 12.5l4.5 4.5L19 7.5",
  close: "M6 6l12 12M18 6L6 18",
  lock: "M6 11h12v9H6zM8.5 11V8a3.5 3.5 0 0 1 7 0v3",
  warning: "M12 4l9 16H3zM12 10v4.5M12 17.2v.3",
  clock: "M12 3.5a8.5 8.5 0 1 0 0 17 8.5 8.5 0 0 0 0-17zM12 7.5V12l3 2",
  cup: "M4 9h13v4a6.5 6.5 0 0 1-13 0zM17 10h1.5a2.5 2.5 0 0 1 0 5h-2M8.5 3.5v2.5M12.5 3.5v2.5",
  plus: "M12 5v14M5 12h14",
  back: "M14 6l-6 6 6 6",
  down: "M6 9.5l6 6 6-6",
  star: "M12 4l2.4 5.2 5.6.7-4.1 3.9 1.1 5.6-5-2.8-5 2.8 1.1-5.6L4 9.9l5.6-.7z",
};

/** Decoration only: the words beside an icon carry the meaning. */
export function Icon({ name }: { name: keyof typeof PATHS }) {
  return (
    <svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
