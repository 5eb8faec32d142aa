// The form with which an operator pauses, limits, resumes, or lifts a back-off. It says first whom that will hit.

import { command, globMatches, shellWord } from "./commands.js";
import { lastStatus, program } from "./daemon.js";
import { byId, html, show } from "./dom.js";
import { count, isAgent } from "./format.js";
import { backOffWords, overrideWords } from "./restrictions.js";
import { get, post, reason } from "./routes.js";

const dialog = /** @type {HTMLDialogElement} */ (byId("action"));
const submit = /** @type {HTMLButtonElement} */ (byId("action-submit"));

/** @type {Record<Verb, {title: string, route: string, fields: string[]}>} */
const verbs = {
  pause: { title: "Pause", route: "pause", fields: ["agents", "for"] },
  limit: { title: "Limit", route: "limit", fields: ["agents", "cap", "pool", "for"] },
  resume: { title: "Resume", route: "resume", fields: ["agents"] },
  lift: { title: "Lift the back-off", route: "backoffs/lift", fields: [] },
};

/** @type {Verb} */
let verb = "pause";
/** @type {string[] | undefined} the agents of the last day, once they have been read */
let recent;

/** @param {string} name */
function field(name) {
  return /** @type {HTMLInputElement} */ (byId(`action-${name}`));
}

/** The agents' globs, or the back-off's id. */
function targets() {
  return field("agents").value.split("\n").map((line) => line.trim()).filter(Boolean);
}

/** @param {() => void} changed is called when an action has taken effect */
export function followActions(changed) {
  document.addEventListener("click", (event) => {
    const action = event.target instanceof Element && event.target.closest("button")?.dataset.action;
    if (action) open(JSON.parse(action));
  });
  dialog.addEventListener("input", preview);
  setInterval(() => dialog.open && preview(), 1000);
  byId("action-cancel").addEventListener("click", () => dialog.close());
  dialog.addEventListener("submit", async (event) => {
    event.preventDefault();
    submit.disabled = true;
    await act();
    submit.disabled = false;
    changed();
  });
}

/** @param {{verb: Verb, targets: string[], pool?: string}} action */
async function open(action) {
  verb = action.verb;
  recent = undefined;
  field("agents").value = action.targets.join("\n");
  field("pool").value = action.pool ?? "core";
  for (const name of verbs.limit.fields) {
    const unused = !verbs[verb].fields.includes(name);
    field(name).disabled = unused;
    field(name).parentElement?.toggleAttribute("hidden", unused);
  }
  show("action-title", verbs[verb].title);
  show("action-submit", verbs[verb].title);
  show("action-result");
  show("action-help", "The admin token, or the output of ", html("code.command", `${program()} access add me --role operator`));
  submit.disabled = true;
  preview();
  dialog.showModal();
  /** @type {Spending | undefined} */
  const report = await get("report?by=agent&since=24h&fleet=1").catch((error) => {
    show("action-result", html("p.notice", `Only the agents at work now are listed: ${reason(error)}.`));
  });
  recent = (report?.rows ?? []).map((row) => row.key);
  submit.disabled = false;
  preview();
}

/** The form's settings, as the route and the command both name them. */
function settings() {
  const names = verbs[verb].fields.filter((name) => name !== "agents");
  return Object.fromEntries(names.map((name) => [name, field(name).value.trim()]).filter(([, value]) => value));
}

function preview() {
  const status = lastStatus();
  if (!status) return;
  const flags = Object.entries(settings()).flatMap(([name, value]) => [`--${name}`, shellWord(value)]);
  show(
    "action-preview",
    ...(verb === "lift" ? previewLift(status) : previewAgents(status)),
    html("p.action", "In a terminal: ", command(verbs[verb].route.replace("/", " "), targets(), ...flags)),
  );
}

/** @param {Status} status */
function previewAgents(status) {
  if (!recent) return [html("p.quiet", "Finding whom this will hit…")];
  const globs = targets();
  /** @param {string} name */
  const hit = (name) => globs.some((glob) => globMatches(glob, name));
  const active = status.pools.flatMap((pool) => pool.agents ?? []);
  const everyone = new Set([...active.map((agent) => agent.agent_id), ...recent]);
  const names = [...everyone].filter((name) => hit(name) && isAgent(name));
  names.sort((a, b) => a.localeCompare(b, undefined, { numeric: true }));
  const ended = verb === "resume" ? (status.overrides ?? []).filter((override) => hit(override.agent)) : [];
  const later = globs.some((glob) => /[*?]/.test(glob)) ? ", and any new one that matches" : "";
  return [
    ...ended.map((override) => html("p", "This ends: ", overrideWords(override))),
    html("h3", `It will hit ${count(names.length)} of the ${count(everyone.size)} agents of the last day${later}`),
    html("ul.names", ...names.map((name) => html("li", name))),
  ];
}

/** @param {Status} status */
function previewLift(status) {
  const backOff = status.backoffs?.find(({ id }) => id === targets()[0]);
  if (!backOff) return [html("p", "This back-off has ended.")];
  const holds = status.pools.filter((pool) => pool.owner === backOff.owner).flatMap((pool) => pool.holds ?? []);
  const names = [...new Set(holds.map((hold) => hold.agent_id))];
  return [
    html("p", backOffWords(backOff)),
    html("p.notice", "The provider asked for this wait. GitHub may ban an account that keeps calling meanwhile."),
    html("h3", names.length > 0 ? "These agents are waiting on that owner" : "Nobody is waiting on that owner"),
    html("ul.names", ...names.map((name) => html("li", name))),
  ];
}

async function act() {
  /** @type {string[]} */
  const done = [];
  /** @type {string[]} */
  const warnings = [];
  try {
    for (const target of targets()) {
      const body = verb === "lift" ? { id: target } : { agent: target, ...settings() };
      const answer = await post(verbs[verb].route, body, field("secret").value.trim());
      done.push(target);
      warnings.push(...(answer.warnings ?? []));
    }
  } catch (error) {
    const partly = done.length > 0 ? `Done only for ${done.join(", ")}` : "Not done";
    show("action-result", html("p.notice.bad", `${partly}: ${reason(error)}.`));
    return;
  }
  if (warnings.length === 0) dialog.close();
  show("action-result", ...warnings.map((warning) => html("p.notice", `Done, but ${warning}.`)));
}
