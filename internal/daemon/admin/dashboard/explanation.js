import { statePill } from "./card.js";
import { agentLink, poolLink } from "./commands.js";
import { definitions, html } from "./dom.js";
import { count, moment, percent, span } from "./format.js";
import { get } from "./routes.js";
import { badge } from "./verdicts.js";

/**
 * @param {Status} status
 * @param {string} id an intent's
 */
export async function explain(status, id) {
  /** @type {Explanation} */
  const e = await get(`explain/${encodeURIComponent(id)}`);
  const pool = status.pools.find(({ owner, resource }) => owner === e.owner && resource === e.resource);
  return [...describe(e), ...(pool ? [html("h3", "The pool now ", statePill(pool)), html("p", poolLink(pool, pool.summary))] : [])];
}

/** @param {Explanation} e */
function retryWords(e) {
  if (e.retry !== "never") return e.retry_at && `at ${moment(e.retry_at)}`;
  return e.reason === "operator_paused" ? "once the pause has ended" : "no: the answer would be the same";
}

/** @param {Explanation} e */
function describe(e) {
  const tries = (e.tries ?? []).map(({ refused }) => html("li", `${refused.status} at ${moment(refused.time)}`));
  return [
    html("p", badge(e), e.reason_words && ` ${e.decision ? "because" : "for"} ${e.reason_words}.`),
    e.shadow && html("p.quiet", "This was shadow mode, so the request went through at once."),
    (e.why || e.hold?.why) && html("p.remedy", html("strong", "Why it is paced: "), e.why || e.hold?.why),
    e.remedy && html("p.remedy", html("strong", "What would have let it through: "), e.remedy),
    e.advice && html("p.remedy", html("strong", "Advice: "), e.advice),
    html("h3", "The verdict"),
    definitions("dl.facts", [
      ["Decided by", e.rule && html("code", e.rule)],
      ["Rules that matched", e.matched && html("ul", ...e.matched.map((rule) => html("li", rule)))],
      ["Reason", e.reason],
      ["Waited", e.wait_seconds > 0 && span(e.wait_seconds)],
      ["May retry", retryWords(e)],
      ["Provider refused", tries.length > 0 && html("ul", ...tries)],
      ["Switched to", e.identity_switch],
      ["Outcome", e.end && [e.end.outcome, e.end.status].filter(Boolean).join(" · ")],
      ["Cost", e.end && amounts(e.spent, e.estimated_resources)],
    ]),
    html("h3", "The request"),
    definitions("dl.facts", [
      ["Request", e.method && `${e.method} ${e.path}`],
      ["Agent", agentLink(e.agent_id)],
      ["Workload", e.workload_id],
      ["Urgency", e.urgency],
      ["Identity", e.identity_id],
      ["Scope", e.scope_id],
      ["Expected cost", e.draws && !e.declared ? amounts(e.draws) : count(e.expected_cost ?? 0)],
      ["Time", moment(e.time)],
      ["Id", html("code", e.intent_id)],
    ]),
    ...(e.pools ?? []).flatMap((pool) => [
      html("h3", `The pool then: ${pool.resource} of ${e.owner}`),
      pool.limit ? poolFacts(pool, Date.parse(e.time) / 1000) : html("p.quiet", "Its limit was not known."),
    ]),
  ];
}

/** @type {(byResource: Record<string, number>, estimated?: string[]) => HTMLElement} */
function amounts(byResource, estimated = []) {
  return html("ul", ...Object.entries(byResource).map(([resource, n]) => html("li", `${count(n)} ${resource}`, estimated.includes(resource) && " (estimated)")));
}

/** @type {(pool: Quota & {committed: number}, then: number) => HTMLElement} */
function poolFacts({ forecast, ...pool }, then) {
  const hasWindow = !pool.refills;
  return definitions("dl.facts", [
    ["Left", `${count(pool.remaining)} of ${count(pool.limit)}`, pool.committed > 0 && `, with ${count(pool.committed)} in flight or reserved`],
    ["Demand", `${count(60 * forecast.burn_rate)} a minute`],
    ["Dry in", hasWindow && `${span(forecast.tte_p50)} (P50), ${span(forecast.tte_p90)} (P90), ${span(forecast.tte_p99)} (P99)`],
    [hasWindow ? "Reset in" : "Full again in", pool.reset > 0 && span(pool.reset - then)],
    ["Risk", hasWindow && `${percent(forecast.p_exhaustion)} of running dry before the reset`],
  ]);
}
