/** What `mmdf route` tells: where mail for an address would go, and which line says so. */

import type { JSX } from "preact";
import type { Explanation, RouteQuestion } from "../calls.ts";
import { askRoute } from "./api.ts";
import { useAnswer } from "./desk.ts";
import { Choice, Field, Input, useChannels } from "./fields.tsx";
import { Badge, Card, Empty, Loaded, Steps } from "./parts.tsx";
import { type Settings, submitTo } from "./place.ts";

function Outcome({ address, verdict, reason, recipients, failures }: Explanation): JSX.Element {
  const refused = reason === undefined ? failures : [{ address, reason }];
  return (
    <ul class="rows">
      {recipients.map(({ address: final, channel, nextHop }) => (
        <li>
          <p>
            <strong>{final}</strong> <span class="badge good">{nextHop ? "sent on" : "delivered here"}</span>
          </p>
          <p class="quiet">
            channel {channel}
            {nextHop && ` · next hop ${nextHop}`}
          </p>
        </li>
      ))}
      {refused.map((each) => (
        <li>
          <p>
            <strong>{each.address}</strong> <Badge state={verdict === "NS" ? "deferred" : "refused"} />
          </p>
          <p>{each.reason}</p>
        </li>
      ))}
    </ul>
  );
}

function Explained(question: RouteQuestion): JSX.Element {
  return (
    <Loaded answer={useAnswer(() => askRoute(question), question, { isLive: false })}>
      {(route) => (
        <div class="pair">
          <Card title="Where it would go" aside={`from ${route.sender || "<>"}`}>
            <Outcome {...route} />
          </Card>
          <Card title="Why">
            {route.steps.length > 0 ? <Steps steps={route.steps} /> : <Empty>No rule was reached.</Empty>}
          </Card>
        </div>
      )}
    </Loaded>
  );
}

export function RouteExplainer({ settings: { address, from, via } }: { settings: Settings }): JSX.Element {
  return (
    <>
      <h1>Routes</h1>
      <form class="card filters question" aria-label="Route" onSubmit={submitTo("route")}>
        <Field label="Address">
          <Input name="address" setting={address} placeholder="ann@example.net, or an alias" required />
        </Field>
        <Field label="From">
          <Input name="from" setting={from} placeholder="the daemon's account" />
        </Field>
        <Field label="Arriving by">
          <Choice name="via" setting={via} none="local submission" options={useChannels()} />
        </Field>
        <div class="buttons">
          <button class="primary">Explain</button>
        </div>
      </form>
      <div aria-live="polite">
        {address === undefined ? (
          <Empty>Give an address to see each step of its route. No mail is sent.</Empty>
        ) : (
          <Explained address={address} from={from} via={via} />
        )}
      </div>
    </>
  );
}
