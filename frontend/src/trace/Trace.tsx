import { useState } from "preact/hooks";
import { useStore } from "../store";
import { Icon } from "../ui/Icon";
import { type Call, calls, type Hop } from "./calls";

const CREDENTIALS = new Map([
  ["none", "no credential"],
  ["cookie", "a session cookie"],
  ["jwt", "an access token (JWT)"],
  ["dpop", "a key-bound token (DPoP)"],
  ["inside-token", "an internal token"],
]);

export function Trace() {
  const recent = useStore(calls);
  // A choice holds until the next call comes in.
  const [choice, choose] = useState<{ call: Call; among: Call[] }>();
  const shown = choice?.among === recent ? choice.call : recent[0];
  return (
    <section class="card trace" id="trace" aria-labelledby="trace-title" tabIndex={-1}>
      <h2 id="trace-title">What just happened</h2>
      {shown ? (
        <Hops call={shown} />
      ) : (
        <p class="muted">Make a call, and each hop reports here what it was handed and what it checked.</p>
      )}
      {recent.length > 1 && (
        <details>
          <summary>Recent calls</summary>
          <ul class="recent">
            {recent.map((call) => (
              <li key={call.id}>
                <button type="button" aria-pressed={call === shown} onClick={() => choose({ call, among: recent })}>
                  <CallLine call={call} />
                </button>
              </li>
            ))}
          </ul>
        </details>
      )}
    </section>
  );
}

function CallLine({ call }: { call: Call }) {
  return (
    <span class="call">
      <code>
        <b>{call.method}</b> {call.path}
      </code>
      <span class={`chip ${call.status >= 200 && call.status < 400 ? "good" : "bad"}`}>
        {call.status || "no reply"}
      </span>
    </span>
  );
}

function Hops({ call }: { call: Call }) {
  return (
    <>
      <p class="last-call">
        <CallLine call={call} />
      </p>
      <ol class="hops" aria-label="Hops" key={call.id}>
        {[call.browser, ...call.hops].map((hop, index) => (
          <HopRow key={index} hop={hop} call={call} />
        ))}
        {call.silent && (
          <li class="refused">
            <div class="hop-head">
              <h3>{call.silent}</h3>
              <span class="chip bad">no answer</span>
            </div>
          </li>
        )}
      </ol>
      {call.status > 0 && call.hops.length === 0 && (
        <p class="muted small">
          No hop reported on this call. They do so when the setting <code>report_hops</code> is on.
        </p>
      )}
    </>
  );
}

function HopRow({ hop, call }: { hop: Hop; call: Call }) {
  const first = hop === call.browser;
  const share = Math.min(100, (100 * (hop.milliseconds ?? 0)) / (call.browser.milliseconds || 1));
  const stopped = call.stopped?.hop === hop ? call.stopped : undefined;
  const verdict = stopped && (call.status >= 500 ? "failed here" : "refused here");
  const failed = stopped?.check;
  return (
    <li class={verdict && "refused"}>
      <div class="hop-head">
        <h3>{hop.name}</h3>
        {verdict && <span class="chip bad">{verdict}</span>}
        <span class="bar" aria-hidden="true">
          <span style={{ width: `${share}%` }} />
        </span>
        {hop.milliseconds !== null && <span class="time">{hop.milliseconds.toFixed(1)} ms</span>}
      </div>
      <p>
        {first ? "sent" : "got"} <b>{CREDENTIALS.get(hop.credential) ?? hop.credential}</b>
        {!first && (hop.checked.length ? ", checked" : ", checked nothing")}
      </p>
      {hop.checked.length > 0 && (
        <ul class="chips" aria-label={`Checked by ${hop.name}`}>
          {hop.checked.map((check) => (
            <li key={check} class={check === failed ? "chip bad" : "chip good"}>
              <Icon name={check === failed ? "close" : "check"} />
              {check}
              {check === failed && <span class="unseen"> failed</span>}
            </li>
          ))}
        </ul>
      )}
    </li>
  );
}
