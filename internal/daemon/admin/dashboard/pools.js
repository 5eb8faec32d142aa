// Orders and groups the pools. A few get a card, and the rest a line that opens one.

import { card, statePill } from "./card.js";
import { poolLink } from "./commands.js";
import { bar, byId, html, show } from "./dom.js";
import { count } from "./format.js";
import { matches } from "./view.js";

const mostCards = 4;
// Beside trouble, calm pools get a card only to fill the first row.
const leastCards = 2;

/** @param {Pool} pool */
export function agentsOf(pool) {
  return [...(pool.agents ?? []), ...(pool.holds ?? [])].map((agent) => agent.agent_id);
}

/** @param {Status} status */
export function showPools(status) {
  const pools = status.pools.filter((pool) => matches(pool.owner, pool.resource, ...agentsOf(pool))).sort(byPlace);
  const [troubled, calm, idle] = [pools.filter(trouble), pools.filter((pool) => !trouble(pool) && inUse(pool)), pools.filter((pool) => !trouble(pool) && !inUse(pool))];
  const room = troubled.length > 0 ? Math.max(leastCards, Math.min(mostCards, troubled.length)) : mostCards;
  // By tenths, so that cards do not swap places whenever their figures cross.
  const busiest = calm.toSorted((a, b) => Math.round(10 * left(a)) - Math.round(10 * left(b)));
  const chosen = new Set([...troubled, ...busiest].slice(0, room));

  const now = Date.parse(status.time) / 1000;
  show(
    "cards",
    ...pools.filter((pool) => chosen.has(pool)).map((pool) => card(pool, now)),
    pools.length === 0 && status.pools.length > 0 && html("p.quiet", "No pool, nor any of a pool's biggest spenders, matches the filter."),
  );
  for (const [id, group] of Object.entries({ troubled, calm, idle })) {
    const lines = group.filter((pool) => !chosen.has(pool)).map(line);
    byId(id).hidden = lines.length === 0;
    show(`${id}-title`, `${count(lines.length)}${lines.length < group.length ? " more" : ""} ${id} ${lines.length === 1 ? "pool" : "pools"}`);
    show(`${id}-pools`, ...lines);
  }
}

/**
 * How badly a pool needs a look; 0 for not at all.
 * @param {Pool} pool
 */
function trouble(pool) {
  return 4 * Number(pool.state === "empty") + 2 * Number(pool.status !== "ok") + Number(pool.state === "pacing");
}

/** @param {Pool} pool */
function inUse(pool) {
  return pool.remaining < pool.limit || pool.held + pool.in_flight + pool.reserved > 0 || 60 * pool.forecast.burn_rate >= 0.5;
}

/** @param {Pool} pool */
function left(pool) {
  return pool.limit ? pool.remaining / pool.limit : 1;
}

/** @type {(a: Pool, b: Pool) => number} */
function byPlace(a, b) {
  return trouble(b) - trouble(a) || a.owner.localeCompare(b.owner) || a.resource.localeCompare(b.resource);
}

/** @param {Pool} pool */
function line(pool) {
  const troubled = trouble(pool) > 0;
  return html("li", poolLink(
    pool,
    html("span", html("strong", pool.resource), " ", html("span.quiet", pool.owner)),
    bar(pool.limit ? left(pool) : 0),
    html("span.number", troubled ? statePill(pool) : pool.limit ? `${count(pool.remaining)} left` : "no limit"),
    troubled && html("span.summary", pool.summary),
  ));
}
