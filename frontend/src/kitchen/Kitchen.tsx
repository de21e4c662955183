import { useDraft } from "../form/draft";
import { bind, Check, Text } from "../form/fields";
import { Form } from "../form/Form";
import { Card, Heading } from "../ui/layout";
import { Loaded, type Resource, useResource } from "../ui/resource";
import { Jug, type Stock } from "./Jug";
import { Knock } from "./Knock";
import { Lack, Locked, useLack } from "./needs";
import { Shelf } from "./Shelf";
import { type Brew, brew } from "./teas";

interface Counts {
  teas: number;
  cups: number;
}

export function Kitchen() {
  const lacksCounts = useLack("readCounts");
  const stock = useResource<Stock>("/api/milk", { quiet: true });
  const counts = useResource<Counts>("/api/admin", { quiet: true, wait: lacksCounts !== null });

  const brewAndCount: Brew = async (tea, milk) => {
    const message = await brew(tea, milk);
    if (milk) void stock.refresh();
    if (!lacksCounts) void counts.refresh();
    return message;
  };

  return (
    <>
      <Heading title="The kitchen">Brew a cup, then see who checked what on the way.</Heading>
      <Shelf brew={brewAndCount} />
      <div class="pair">
        <Order brew={brewAndCount} />
        <Jug stock={stock} />
        <Tally counts={counts} lack={lacksCounts} />
        <Knock />
      </div>
    </>
  );
}

function Order({ brew }: { brew: Brew }) {
  const draft = useDraft("order", { tea: "", milk: false });
  const lack = useLack("brew");
  return (
    <Card title="Order by name">
      <Form
        verb="Brew a cup"
        draft={draft}
        submit={() => brew(draft.value.tea.trim(), draft.value.milk)}
        secondary={!!lack}
        beside={<Lack text={lack} />}
      >
        <Text label="Tea" hint="A tea that is not on the shelf gives hot water." required {...bind(draft, "tea")} />
        <Check label="With milk" {...bind(draft, "milk")} />
      </Form>
    </Card>
  );
}

function Tally({ counts, lack }: { counts: Resource<Counts>; lack: string | null }) {
  return (
    <Card title="Counts">
      {lack && !counts.reply && !counts.problem ? (
        <Locked text={lack} attempt={counts.retry} />
      ) : (
        <Loaded resource={counts}>
          {({ teas, cups }) => (
            <dl class="figures">
              <div>
                <dt>teas on the shelf</dt>
                <dd class="figure">{teas.toLocaleString("en")}</dd>
              </div>
              <div>
                <dt>cups brewed</dt>
                <dd class="figure">{cups.toLocaleString("en")}</dd>
              </div>
            </dl>
          )}
        </Loaded>
      )}
    </Card>
  );
}
