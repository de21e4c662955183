import { call } from "../api";
import { useDraft } from "../form/draft";
import { bind, Count } from "../form/fields";
import { Form } from "../form/Form";
import { Card } from "../ui/layout";
import { Loaded, type Resource } from "../ui/resource";
import { Lack, useLack, useLinkedNeeds } from "./needs";

export interface Stock {
  millilitres: number;
}

/** What a new jug holds. It is drawn full from here up. */
const FULL_MILLILITRES = 10_000;
const OUTLINE = "M5 4h35c-3 9-1 14 3 23s4 21-2 31H13C7 48 7 36 11 27s3-14-6-23z";

export function Jug({ stock }: { stock: Resource<Stock> }) {
  const draft = useDraft("jug", { millilitres: String(FULL_MILLILITRES) });
  const lack = useLack("refill");
  useLinkedNeeds(stock.reply?.headers, (may) => ({ refill: may("PUT", "/api/milk") }));

  async function refill() {
    const millilitres = Number(draft.value.millilitres);
    await call("PUT", "/api/milk", { body: { millilitres }, tag: stock.reply?.tag });
    await stock.refresh();
    return `The jug now holds ${millilitres.toLocaleString("en")} ml.`;
  }

  return (
    <Card title="The milk jug">
      <Loaded resource={stock}>{({ millilitres }) => <Level millilitres={millilitres} />}</Loaded>
      <Form verb="Refill" class="inline" secondary draft={draft} submit={refill} reread={stock.reread}>
        <Count label="Fill to (ml)" required {...bind(draft, "millilitres")} />
      </Form>
      <Lack text={lack} />
    </Card>
  );
}

function Level({ millilitres }: Stock) {
  const surface = 58 - 46 * Math.min(1, millilitres / FULL_MILLILITRES);
  return (
    <div class="row">
      <svg class="jug" viewBox="0 0 62 62" aria-hidden="true">
        <clipPath id="jug-inside">
          <path d={OUTLINE} />
        </clipPath>
        <path class="glass" d={OUTLINE} />
        <rect clip-path="url(#jug-inside)" y={surface} width="62" height="62" />
        <path d={`${OUTLINE}M40 15c20-4 22 22 6 27`} />
      </svg>
      <p>
        <span class="figure">{millilitres.toLocaleString("en")} ml</span>
        <small>{millilitres > 0 ? "left in the jug" : "The jug is empty."}</small>
      </p>
    </div>
  );
}
