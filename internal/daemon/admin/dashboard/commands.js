// Links to what has a view of its own, and the commands and buttons that act on agents.

import { program } from "./daemon.js";
import { html, withAttributes } from "./dom.js";
import { agentName } from "./format.js";

/** @typedef {import("./dom.js").Child} Child */

/** @param {string} id */
export function agentLink(id) {
  return withAttributes({ href: `#${new URLSearchParams({ agent: id })}` }, html("a", agentName(id)));
}

/** @type {(pool: {owner: string, resource: string}, ...content: Child[]) => HTMLElement} */
export function poolLink({ owner, resource }, ...content) {
  return withAttributes({ href: `#${new URLSearchParams({ pool: resource, owner })}` }, html("a", ...content));
}

/** @type {(id: string, ...content: Child[]) => HTMLElement} */
export function intentLink(id, ...content) {
  return withAttributes({ href: `#${encodeURIComponent(id)}` }, html("a", ...content));
}

/**
 * The commands take globs, so a name's own star becomes the question mark that matches any one character.
 * @param {string} name
 */
export function globOf(name) {
  return name.replaceAll("*", "?");
}

/**
 * Matches as the daemon does. A regular expression could take for ever over a glob with many stars.
 * @type {(glob: string, name: string) => boolean}
 */
export function globMatches(glob, name) {
  const letters = [...name];
  // reach[i] says that the glob so far can match the first i letters.
  let reach = [true, ...letters.map(() => false)];
  for (const sign of glob) {
    const [before, first] = [reach, reach.indexOf(true)];
    if (first < 0) return false;
    reach = before.map((_, i) => {
      if (sign === "*") return i >= first;
      return Boolean(before[i - 1]) && (sign === "?" || sign === letters[i - 1]);
    });
  }
  return Boolean(reach.at(-1));
}

/** @type {(verb: string, globs: string[], ...flags: string[]) => HTMLElement} */
export function command(verb, globs, ...flags) {
  const words = globs.map(shellWord);
  const rest = globs.some((glob) => glob.startsWith("-")) ? [...flags, "--", ...words] : [...words, ...flags];
  return html("code.command", [program(), verb, ...rest].join(" "));
}

/**
 * Shells differ on what escapes or ends a quoted word, so those characters become a question mark.
 * @param {string} glob
 */
export function shellWord(glob) {
  return /^[\w.:/@+%-]+$/.test(glob) ? glob : `'${glob.replace(/['\\\u2018-\u201b\p{Cc}\p{Bidi_Control}]/gu, "?")}'`;
}

/**
 * A button that opens the form of an action, with its agents or its back-off filled in.
 * @type {(label: string, verb: Verb, targets: string[], pool?: string) => HTMLElement}
 */
export function actionButton(label, verb, targets, pool) {
  const attributes = { type: "button", "data-action": JSON.stringify({ verb, targets, pool }) };
  return withAttributes({ ...attributes, "aria-label": `${label} ${targets.join(", ")}` }, html("button", `${label}…`));
}

/** @type {(globs: string[], pool?: string) => HTMLElement} */
export function stopOffer(globs, pool) {
  return html(
    "p.action",
    "To stop it: ", command("pause", globs, "--for", "1h"), " ",
    actionButton("Pause", "pause", globs), " ", actionButton("Limit", "limit", globs, pool),
  );
}
