// The reader's filter and time range. They are kept in the address, so that a view can be linked to.

import { globMatches } from "./commands.js";
import { now } from "./daemon.js";
import { byId, html, show } from "./dom.js";

const filter = /** @type {HTMLInputElement} */ (byId("filter"));
const range = /** @type {HTMLSelectElement} */ (byId("since"));

/** @type {Record<string, number>} */
const unitSeconds = { s: 1, m: 60, h: 3600, d: 86400 };

/** @type {(filtered: () => void, ranged: () => void) => void} */
export function followView(filtered, ranged) {
  readAddress();
  /** @param {() => void} then */
  const remember = (then) => () => {
    const query = new URLSearchParams({ filter: filter.value, since: range.value });
    history.replaceState(null, "", `?${query}${location.hash}`);
    then();
  };
  filter.addEventListener("input", remember(filtered));
  range.addEventListener("change", remember(ranged));
  addEventListener("popstate", () => {
    const before = { words: filter.value, since: range.value };
    readAddress();
    if (filter.value !== before.words) filtered();
    if (range.value !== before.since) ranged();
  });
}

function readAddress() {
  const query = new URLSearchParams(location.search);
  const wanted = query.get("since") || "1h";
  const valid = secondsOf(wanted) > 0;
  filter.value = query.get("filter") ?? "";
  if (valid && ![...range.options].some((option) => option.value === wanted)) {
    range.add(new Option(`last ${wanted}`, wanted));
  }
  range.value = valid ? wanted : "1h";
  const complaint = `since=${wanted} is not a time such as 90m, 2h or 3d, so this is the last hour.`;
  show("range-note", !valid && html("p.notice", complaint));
}

/** @param {string} duration such as 2h or 1d12h; anything else gives 0 */
function secondsOf(duration) {
  if (!/^(?=.)(\d{1,4}d)?([\d.]{1,6}h)?(\d{1,6}m)?(\d{1,6}s)?$/.test(duration)) return 0;
  const parts = [...duration.matchAll(/([\d.]+)(\D)/g)];
  return parts.reduce((sum, [, n, unit = ""]) => sum + Number(n) * (unitSeconds[unit] ?? 0), 0);
}

/** @type {Map<string, Set<string>>} the names that each part of the page knows, in lower case */
const known = new Map();

/** @type {(source: string, names: string[]) => void} */
export function learnNames(source, names) {
  known.set(source, new Set(names.map((name) => name.toLowerCase())));
}

/** The filter's words as globs. A word that is somebody's whole name means no other. */
export function filterGlobs() {
  const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
  /** @param {string} word */
  const whole = (word) => /[*?]/.test(word) || [...known.values()].some((names) => names.has(word));
  return words.map((word) => (whole(word) ? word : `*${word}*`));
}

/** @type {(glob: string, names: (string | undefined)[]) => boolean} */
export function matchesAny(glob, names) {
  return names.some((name) => name && globMatches(glob, name.toLowerCase()));
}

/**
 * Reports whether each word of the filter matches one of the names.
 * @param {...(string | undefined)} names
 */
export function matches(...names) {
  return filterGlobs().every((glob) => matchesAny(glob, names));
}

export function showFilter() {
  const exact = filterGlobs().find((glob) => !/[*?]/.test(glob));
  const wider = [" For every name that begins so, type ", html("code", `${exact}*`), "."];
  show("filter-note", exact && html("p.quiet", "Showing only what is named ", html("strong", exact), ".", ...wider));
}

/** The range as the routes take it. */
export function since() {
  return range.value;
}

/** The start of the range, in milliseconds since 1970. */
export function sinceTime() {
  return now() - 1000 * secondsOf(range.value);
}

export function rangeWords() {
  return `in the ${range.selectedOptions[0]?.text}`;
}
