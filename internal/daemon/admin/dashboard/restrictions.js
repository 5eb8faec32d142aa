// What holds calls back apart from quota: the providers' back-offs, and the operators' pauses and limits.

import { actionButton, command, globMatches } from "./commands.js";
import { html, showList } from "./dom.js";
import { count, dollars, moment, timeLeft } from "./format.js";
import { filterGlobs, matches } from "./view.js";

/** @param {Status} status */
export function showRestrictions(status) {
  const backOffs = (status.backoffs ?? []).filter(({ owner, covers }) => matches(owner, covers));
  // The pause of ci-* concerns whoever looks for ci-1.
  const overrides = (status.overrides ?? []).filter(
    ({ agent, pool }) => matches(agent, pool) || filterGlobs().some((word) => globMatches(agent.toLowerCase(), word)),
  );
  showList("backoffs", backOffs.map(backOffRow), count(backOffs.length));
  showList("overrides", overrides.map(overrideRow), count(overrides.length));
}

/** @param {BackOff} backOff */
export function backOffWords({ owner, covers, cause, until, next_probe }) {
  const probe = next_probe ? ` One call tries again at ${moment(next_probe)}.` : "";
  const end = `${moment(until)} (in ${timeLeft(until)})`;
  return html("span", html("strong", owner), `: ${covers} wait until ${end}. The provider refused: ${cause}.${probe}`);
}

/** @param {BackOff} backOff */
function backOffRow(backOff) {
  return html("li.row", backOffWords(backOff), actionButton("Lift", "lift", [backOff.id]));
}

/** @param {Override} override */
export function overrideWords({ kind, agent, pool, cap, usd, until, actor }) {
  const limit = usd ? dollars(Number(usd.replace("$", ""))) : `${cap} of ${pool} in each window`;
  const what = kind === "pause" ? "is paused" : `is limited to ${limit}`;
  const end = until ? `${moment(until)} (in ${timeLeft(until)})` : "it is resumed";
  return html("span", html("strong", agent), ` ${what} until ${end}.`, actor && ` Set by ${actor}.`);
}

/** @param {Override} override */
export function overrideRow(override) {
  const offer = html("p.action", command("resume", [override.agent]));
  return html("li.row", html("div", overrideWords(override), offer), actionButton("Resume", "resume", [override.agent]));
}
