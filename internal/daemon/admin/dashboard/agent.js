import { budgetRow } from "./budgets.js";
import { globMatches, globOf, poolLink, stopOffer } from "./commands.js";
import { html, section } from "./dom.js";
import { count, isAgent, refusedWord } from "./format.js";
import { holdRows } from "./holds.js";
import { overrideRow } from "./restrictions.js";
import { get, getEvents } from "./routes.js";
import { adviceList, modelTable, spendingTable } from "./spending.js";
import { verdictRow } from "./verdicts.js";
import { rangeWords, since } from "./view.js";

const mostVerdicts = 6;

/**
 * Shows one agent: how it stands, how to pause it, its routes and its verdicts.
 * @param {Status} status
 * @param {string} agent
 */
export async function describeAgent(status, agent) {
  const query = new URLSearchParams({ agent, since: since() });
  /** @type {[Spending, Verdict[], Verdict[]]} */
  const [report, held, latest] = await Promise.all([
    get(`report?by=route&${query}`),
    getEvents(`events?held=1&distinct=1&tail=${mostVerdicts}&${query}`),
    getEvents(`events?type=intent_decided&tail=${mostVerdicts}&${query}`),
  ]);
  const overrides = (status.overrides ?? []).filter((override) => globMatches(override.agent, agent));
  const budgets = (status.budgets ?? []).filter((b) => b.agent && !b.each && globMatches(b.agent, agent));
  const paused = overrides.some(({ kind }) => kind === "pause");
  const canPause = isAgent(agent) && !paused;
  const standings = status.pools.flatMap((pool) =>
    (pool.agents ?? []).filter(({ agent_id }) => agent_id === agent).map((spender) => standing(pool, spender)),
  );
  const approvals = latest.filter(({ decision }) => decision === "approve");
  /** @type {(path: string) => HTMLElement} */
  const route = (path) => html("span", path);
  /** @type {(tag: string, rows: HTMLElement[]) => HTMLElement | false} */
  const list = (tag, rows) => rows.length > 0 && html(tag, ...rows);
  return [
    list("ul.lines", overrides.map(overrideRow)),
    canPause && stopOffer([globOf(agent)], report.rows?.[0]?.resource),
    ...section("Waiting now", list("ul.verdicts", holdRows(status.pools, (hold) => hold.agent_id === agent))),
    ...section("In this window", list("ul.lines", standings)),
    ...section("Its budgets", list("ul.lines", budgets.map(budgetRow))),
    ...section(`Routes ${rangeWords()}`, spendingTable("Route", report.rows ?? [], route)),
    ...section(`Tokens ${rangeWords()}`, modelTable("Route", report.rows ?? [], route)),
    !report.rows?.length && html("p.empty", `It made no request ${rangeWords()}.`),
    ...section("How it could spend less", adviceList(report.advice ?? [])),
    ...section("Its last holds and refusals", list("ul.verdicts", held.toReversed().map(verdictRow))),
    ...section("Its last approvals", list("ul.verdicts", approvals.toReversed().map(verdictRow))),
  ];
}

/** @type {(pool: Pool, spender: Spender) => HTMLElement} */
function standing(pool, { used, used_before, held, refused, paced }) {
  const facts = [
    `${count(used)} used`,
    used_before && `${count(used_before)} of that before ratelord first saw this window`,
    held > 0 && `${count(held)} waiting`,
    refused && `${count(refused)} ${refusedWord()}`,
  ];
  return html(
    "li",
    poolLink(pool, html("strong", pool.resource), ` of ${pool.owner}`), `: ${facts.filter(Boolean).join(", ")}.`,
    paced && html("p.quiet", `Paced: ${paced}`),
  );
}
