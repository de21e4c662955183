import { call } from "../api";
import { useDraft } from "../form/draft";
import { bind, Check, Count, LongText, Text } from "../form/fields";
import { Form } from "../form/Form";
import { url } from "../http";
import { Button } from "../ui/Button";
import { Loaded, type Resource, useResource } from "../ui/resource";
import type { Recipe } from "./model";

interface Props {
  list: string;
  /** Back to the list, which then shows the recipe that was saved, if any. */
  close: (saved?: Recipe) => void;
  /** Reads the list anew. */
  changed: () => Promise<void>;
  /** Goes on to edit a recipe that has just been added. */
  edit: (id: string) => void;
}

/** Reads the recipe anew, since the list may be old. */
export function RecipeEditor({ id, ...props }: Props & { id: string }) {
  const resource = useResource<Recipe>(props.list + url`/${id}`, { quiet: true });
  return (
    <>
      <Loaded resource={resource}>{() => <RecipeForm {...props} resource={resource} />}</Loaded>
      {resource.problem && (
        <div class="row">
          <Button action={() => props.changed().then(() => props.close())}>Back to the recipes</Button>
        </div>
      )}
    </>
  );
}

export function RecipeForm({ list, close, changed, edit, resource }: Props & { resource?: Resource<Recipe> }) {
  const { body: recipe, tag } = resource?.reply ?? {};
  const address = recipe ? list + url`/${recipe.id}` : list;
  const draft = useDraft(address, {
    name: recipe?.name ?? "",
    tea: recipe?.tea ?? "",
    steep_seconds: String(recipe?.steep_seconds ?? 180),
    milk: recipe?.milk ?? false,
    notes: recipe?.notes ?? "",
  });

  async function save() {
    const { tea, steep_seconds } = draft.value;
    const body = { ...draft.value, tea: tea.trim() || null, steep_seconds: Number(steep_seconds) };
    const { body: saved } = await call<Recipe>(recipe ? "PUT" : "POST", address, { body, tag });
    await Promise.all([resource?.refresh(), changed()]);
    const stillTyping = draft.saved(recipe ? undefined : list + url`/${saved.id}`);
    if (stillTyping) edit(saved.id);
    else close(saved);
    return `Saved ${saved.name}.`;
  }
  async function remove(name: string) {
    await call("DELETE", address, { tag });
    draft.discard();
    await changed();
    close();
    return `Deleted ${name}.`;
  }

  const beside = recipe && (
    <Button
      class="danger"
      action={() => remove(recipe.name)}
      reread={resource?.reread}
      confirm={{ title: `Delete ${recipe.name}?`, consequence: "It leaves the book for everyone.", verb: "Delete" }}
    >
      Delete the recipe
    </Button>
  );
  return (
    <Form
      verb="Save the recipe"
      draft={draft}
      submit={save}
      reread={resource?.reread}
      close={() => changed().then(() => close())}
      beside={beside}
      focus
    >
      <div class="fields">
        <Text label="Name" required {...bind(draft, "name")} />
        <Text label="Tea" hint="Optional." {...bind(draft, "tea")} />
        <Count label="Steep for (seconds)" required {...bind(draft, "steep_seconds")} />
      </div>
      <LongText label="Notes" {...bind(draft, "notes")} />
      <Check label="With milk" {...bind(draft, "milk")} />
    </Form>
  );
}
