import { intentLink } from "./commands.js";
import { byId, html, show } from "./dom.js";
import { agentName, count, moment, span } from "./format.js";
import { learnNames, matches, since, sinceTime } from "./view.js";

const mostRows = 200;
const mostKinds = 2000;

/** @param {Verdict} verdict */
export function badge({ decision, shadow, stale, identity_switch, wait_seconds }) {
  if (decision === "approve") return html("span.pill.good", "approved");
  if (!decision) return html("span.pill.warn", "waiting");
  const change = stale ? "served a copy" : identity_switch ? "switched" : `held ${span(wait_seconds)}`;
  const words = decision === "deny" ? "refused" : change;
  if (shadow) return html("span.pill.accent", `would be ${words}`);
  return html(decision === "deny" ? "span.pill.bad" : "span.pill.warn", words);
}

/**
 * The newest verdict of each kind, oldest first. One row for a kind keeps a noisy agent from hiding the others.
 * @type {Map<string, Verdict>}
 */
const kinds = new Map();
let lastSeq = 0;

export function verdictsRoute() {
  return `events?held=1&distinct=1&limit=${mostKinds}&since=${since()}&after=${lastSeq}`;
}

/** For when the range changes, or the daemon that answers next may have another ledger. */
export function forgetVerdicts() {
  kinds.clear();
  lastSeq = 0;
}

/** @param {Verdict[]} verdicts those since the last call, oldest first */
export function addVerdicts(verdicts) {
  for (const v of verdicts) {
    const key = JSON.stringify([v.agent_id, v.owner, v.resource, v.decision, v.reason, v.rule]);
    const times = (kinds.get(key)?.times ?? 0) + (v.times ?? 1);
    kinds.delete(key);
    kinds.set(key, { ...v, times });
    lastSeq = v.seq;
  }
  for (const key of [...kinds.keys()].slice(0, -mostKinds)) kinds.delete(key);
  learnNames("verdicts", [...kinds.values()].flatMap((v) => [v.agent_id, v.owner ?? ""]));
  if (inUse()) show("verdicts-hint", "paused while you look");
  else showVerdicts();
}

export function showVerdicts() {
  const wanted = [...kinds.values()]
    .filter((v) => Date.parse(v.time) >= sinceTime() && matches(v.agent_id, v.owner, v.resource))
    .reverse();
  const more = wanted.length - mostRows;
  const rows = wanted.slice(0, mostRows).map(verdictRow);
  show("verdicts-hint", rows.length > 0 && "open one to see why");
  show(
    "verdicts",
    rows.length > 0 ? html("ul.verdicts", ...rows) : html("p.empty", "No hold or refusal to show."),
    more > 0 && html("p.quiet", `${count(more)} older rows are left out. Use the filter.`),
  );
}

// A row must not move from under the pointer or the keyboard, nor while its explanation is open.
function inUse() {
  const list = byId("verdicts").querySelector("ul");
  const pointedAt = matchMedia("(hover: hover)").matches && list?.matches(":hover");
  return list && (pointedAt || list.querySelector(":focus-visible") || byId("details").hasAttribute("open"));
}

/** @param {Verdict} verdict */
export function verdictRow(verdict) {
  const { times = 1, method, path } = verdict;
  const request = method ? `${method} ${path}` : verdict.workload_id;
  return html("li", intentLink(
    verdict.intent_id,
    html("span.name", html("strong", agentName(verdict.agent_id)), " ", request),
    badge(verdict),
    html("span.quiet", [verdict.reason_words, verdict.rule].filter(Boolean).join(" · ")),
    html("span.quiet", times > 1 && `${count(times)} times, last `, moment(verdict.time)),
  ));
}
