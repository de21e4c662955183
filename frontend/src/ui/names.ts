/** Names that people chose, as others can see them and tell them apart. */

const UNSEEN = /^[\p{Z}\p{C}\p{Default_Ignorable_Code_Point}\u2800]+$/u;

/** A name that draws nothing would be a link that nobody can click, so it shows as its code points. */
export function visible(name: string): string {
  if (!UNSEEN.test(name)) return name;
  const hex = (character: string) => (character.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, "0");
  return Array.from(name, (character) => `U+${hex(character)}`).join(" ");
}

/** An item's name, with its `mark` if another of `all` has that name too. */
export function distinct<T extends { name: string }>(item: T, all: T[], mark: string): string {
  const fold = (name: string) => name.normalize("NFKC").trim().toLowerCase();
  const twins = all.filter((other) => fold(other.name) === fold(item.name));
  return visible(item.name) + (twins.length > 1 ? ` (${mark})` : "");
}
