import { useDraft } from "../form/draft";
import { bind, Choice, type Options, Text } from "../form/fields";
import { Form } from "../form/Form";
import { Card, Table } from "../ui/layout";
import { Moment } from "../ui/Moment";
import { Paged, usePages } from "../ui/pages";
import { useRemembered } from "../ui/remembered";

interface Entry {
  id: string;
  time: string;
  action: string;
  actor: string | null;
  target: string | null;
  outcome: "success" | "failure" | "unknown";
  detail: string;
  address: string | null;
}

const TONES = { success: "good", failure: "bad", unknown: "gold" };
const EVERYTHING = { search: "", kind: "", outcome: "" };
const KINDS: Options = [
  ["", "Everything"],
  ["sign-in", "Sign-ins"],
  ["change", "Changes"],
];
const OUTCOMES: Options = [["", "Any"], ...Object.keys(TONES).map((outcome): [string, string] => [outcome, outcome])];

export function Audit() {
  const [filter, setFilter] = useRemembered("audit", EVERYTHING);
  const draft = useDraft("audit", filter);
  const conditions = Object.entries(filter).filter(([, value]) => value);
  const pages = usePages<Entry>(`/api/identity/audit?${new URLSearchParams([["limit", "15"], ...conditions])}`);
  const filtered = conditions.length > 0;
  const refresh = (
    <button type="button" onClick={pages.retry}>
      Refresh
    </button>
  );
  return (
    <Card title="Audit trail" tools={refresh}>
      <Form
        verb="Filter"
        class="inline"
        secondary
        draft={draft}
        submit={() => setFilter({ ...draft.value, search: draft.value.search.trim() })}
        close={filtered ? () => setFilter(EVERYTHING) : undefined}
      >
        <Text label="Name or text" {...bind(draft, "search")} />
        <Choice label="Kind" options={KINDS} {...bind(draft, "kind")} />
        <Choice label="Result" options={OUTCOMES} {...bind(draft, "outcome")} />
      </Form>
      <Paged pages={pages} of="the audit trail" empty={filtered ? "No entry matches." : "Nothing has happened yet."}>
        {(entries) => (
          <Table columns={["What", "Who", "When", "Outcome"]}>
            {entries.map((entry) => (
              <tr key={entry.id}>
                <td>
                  <p>
                    <b>{entry.action}</b> <bdi>{entry.target}</bdi>
                    <small>{entry.detail}</small>
                  </p>
                </td>
                <td data-label="Who">
                  <p>
                    {entry.actor}
                    <small>{entry.address}</small>
                  </p>
                </td>
                <td data-label="When">
                  <Moment at={entry.time} />
                </td>
                <td data-label="Outcome">
                  <span class={`chip ${TONES[entry.outcome]}`}>{entry.outcome}</span>
                </td>
              </tr>
            ))}
          </Table>
        )}
      </Paged>
    </Card>
  );
}
