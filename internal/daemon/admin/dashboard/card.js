import { chart } from "./chart.js";
import { agentLink, poolLink, stopOffer } from "./commands.js";
import { lastStatus } from "./daemon.js";
import { bar, definitions, html, section, tone } from "./dom.js";
import { count, percent, refusedWord, span } from "./format.js";
import { holdRows } from "./holds.js";

const topAgents = 4;
const mostSuffering = 6;

/**
 * A pool's one state, the gravest that is true.
 * @param {Pool} pool
 */
export function statePill({ state, status }) {
  const word = status === "degraded" ? status : state === "calm" && status !== "ok" ? "at risk" : state;
  return html(`span.pill.${tone(word)}`, word);
}

/** @type {(pool: Pool, now: number) => HTMLElement} */
export function card(pool, now) {
  const agents = pool.agents ?? [];
  // Whoever waits or was refused is shown, however little it has spent.
  const suffering = agents.slice(topAgents).filter((agent) => agent.held || agent.refused);
  const shown = [...agents.slice(0, topAgents), ...suffering.slice(-mostSuffering)];
  const more = agents.length - shown.length;
  return html(
    "article.card",
    heading(pool, html("h2", poolLink(pool, pool.resource, " ", html("span.quiet", pool.owner)))),
    ...body(pool, now, shown),
    more > 0 && html("p.action", poolLink(pool, `${count(more)} more ${more === 1 ? "agent" : "agents"}`)),
  );
}

/** @type {(status: Status, owner: string, resource: string) => HTMLElement[]} */
export function describePool(status, owner, resource) {
  const pool = status.pools.find((p) => p.owner === owner && p.resource === resource);
  if (!pool) return [html("p.empty", "This pool is not in use.")];
  const holds = holdRows([pool], () => true);
  return [
    heading(pool, html("span")),
    ...body(pool, Date.parse(status.time) / 1000, pool.agents ?? []),
    ...section("Waiting now", holds.length > 0 && html("ul.verdicts", ...holds)),
  ];
}

/** @type {(pool: Pool, title: HTMLElement) => HTMLElement} */
function heading(pool, title) {
  return html("div.row", title, pool.held > 0 && html("span.warn", `${count(pool.held)} waiting`), statePill(pool));
}

/** @type {(pool: Pool, now: number, agents: Spender[]) => HTMLElement[]} */
function body(pool, now, agents) {
  const whole = Math.max(pool.limit, agents[0]?.used ?? 0);
  const noLimit = html("p.empty", pool.unmetered ? "This server sends no limits." : "No answer has stated a limit.");
  return [
    html("div", html("p.summary", pool.summary), pool.culprits && stopOffer(pool.culprits, pool.resource)),
    ...(pool.limit ? (pool.refills ? bucketParts : windowParts)(pool, now) : [noLimit]),
    html("ul.spenders", ...agents.map((agent) => spender(agent, whole))),
  ];
}

/** @type {(pool: Pool, now: number) => HTMLElement[]} */
function windowParts(pool, now) {
  const { forecast } = pool;
  const toReset = pool.reset ? pool.reset - now : null;
  const lasts = forecast.tte_p50 === null || (toReset !== null && forecast.tte_p50 >= toReset);
  const empty = pool.state === "empty";
  const dry = html(lasts ? "span" : "span.warn", span(forecast.tte_p50));
  return [
    definitions("dl.figures", [
      leftFigure(pool),
      empty ? [lastStatus()?.shadow ? "Would refuse" : "Refused", count((pool.agents ?? []).reduce((sum, agent) => sum + (agent.refused ?? 0), 0)), html("small", "in this window")]
        : [pool.state === "pacing" ? "Unpaced, dry in" : "Would run dry in", dry, html("small", `at worst: ${span(forecast.tte_p99)}`)],
      ["Resets in", toReset === null ? "–" : span(toReset), !empty && html("small", `risk: ${percent(forecast.p_exhaustion)}`)],
      demandFigure(pool),
    ]),
    chart(pool, now),
  ];
}

/**
 * A bucket refills all the time, so it has a level to show and no window to chart.
 * @type {(pool: Pool, now: number) => HTMLElement[]}
 */
function bucketParts(pool, now) {
  return [
    definitions("dl.figures", [
      leftFigure(pool),
      ["Refills", count((60 * pool.limit) / pool.window_seconds), html("small", "a minute")],
      ["Full again in", pool.reset > now ? span(pool.reset - now) : "–", html("small", "if left alone")],
      demandFigure(pool),
    ]),
    html("div.level", bar(pool.remaining / pool.limit)),
  ];
}

/** @type {(pool: Pool) => [string, string, HTMLElement]} */
function leftFigure(pool) {
  return ["Left", count(pool.remaining), html("small", pool.reserved ? `${count(pool.reserved)} reserved` : `of ${count(pool.limit)}`)];
}

/** @type {(pool: Pool) => [string, string, HTMLElement]} */
function demandFigure(pool) {
  return ["Demand", count(60 * pool.forecast.burn_rate), html("small", "asked a minute")];
}

/** @type {(agent: Spender, whole: number) => HTMLElement} */
function spender(agent, whole) {
  const slowed = agent.held ? `${count(agent.held)} waiting` : agent.paced ? "paced" : "";
  const state = agent.refused ? `${count(agent.refused)} ${refusedWord()}` : slowed;
  const colour = agent.refused ? "bad" : slowed && "warn";
  return html(
    "li",
    html("span", agentLink(agent.agent_id), state && html(`small.${colour}`, ` ${state}`)),
    bar(agent.used / whole, colour),
    html("span.number", count(agent.used)),
  );
}
