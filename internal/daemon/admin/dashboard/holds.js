// The requests that are waiting at this moment.

import { intentLink } from "./commands.js";
import { now } from "./daemon.js";
import { html, showList } from "./dom.js";
import { agentName, count, moment, span } from "./format.js";
import { matches } from "./view.js";

/**
 * Lists the holds that pass a test, the longest wait first.
 * @type {(pools: Pool[], wanted: (hold: Hold, pool: Pool) => boolean) => HTMLElement[]}
 */
export function holdRows(pools, wanted) {
  return pools
    .flatMap((pool) => (pool.holds ?? []).filter((hold) => wanted(hold, pool)).map((hold) => ({ hold, pool })))
    .sort((a, b) => b.hold.waited_seconds - a.hold.waited_seconds)
    .map(({ hold, pool }) => holdRow(hold, pool));
}

/** @param {Status} status */
export function showHolds(status) {
  const rows = holdRows(status.pools, (hold, pool) => matches(hold.agent_id, pool.owner, pool.resource));
  const total = status.pools.reduce((sum, pool) => sum + pool.held, 0);
  showList("holds", rows, `${count(total)} ${total === 1 ? "request" : "requests"} in all`);
}

/** @type {(hold: Hold, pool: Pool) => HTMLElement} */
function holdRow(hold, pool) {
  const more = hold.requests > 1 && ` (${count(hold.requests)} requests)`;
  const turn = hold.turn_seconds && hold.turn_seconds >= 1 ? `, about ${span(hold.turn_seconds)} to go` : "";
  const why = [`waits for ${hold.waits_for}`, hold.rule, `${pool.resource} of ${pool.owner}`];
  return html("li", intentLink(
    hold.intent_id,
    html("span.name", html("strong", agentName(hold.agent_id)), more, ` ${hold.method ?? ""} ${hold.path ?? ""}`),
    html("span.pill.warn", `waiting ${span(Math.round(hold.waited_seconds))}`),
    html("span.quiet", why.filter(Boolean).join(" · ")),
    html("span.quiet", `since ${moment(now() - 1000 * hold.waited_seconds)}${turn}`),
  ));
}
