import { lastStatus, now, zoneOffset } from "./daemon.js";

/** @param {number} n */
export function count(n) {
  return n.toLocaleString(undefined, { maximumFractionDigits: n < 10 ? 1 : 0 });
}

/** @param {number} amount */
export function dollars(amount) {
  const digits = amount > 0 && amount < 0.01 ? 4 : 2;
  return `$${amount.toLocaleString(undefined, { minimumFractionDigits: digits, maximumFractionDigits: digits })}`;
}

/**
 * Every time is shown in the daemon's zone, as those in its sentences are.
 * @type {(time: string | number, format: Intl.DateTimeFormatOptions) => string}
 */
function inZone(time, format) {
  return new Date(new Date(time).getTime() + zoneOffset()).toLocaleString(undefined, { ...format, timeZone: "UTC" });
}

/**
 * The time of day, with the date unless that is today's.
 * @param {string | number} time RFC 3339, or milliseconds since 1970
 */
export function moment(time) {
  const today = inZone(time, { dateStyle: "short" }) === inZone(now(), { dateStyle: "short" });
  return today ? clock(time) : `${inZone(time, { month: "short", day: "numeric" })}, ${clock(time, false)}`;
}

/** @param {string} time RFC 3339 */
export function timeLeft(time) {
  return span((Date.parse(time) - now()) / 1000);
}

export function refusedWord() {
  return lastStatus()?.shadow ? "would be refused" : "refused";
}

/** @param {number} fraction */
export function percent(fraction) {
  return `${Math.round(100 * fraction)}%`;
}

/** @param {number | null} seconds null for never */
export function span(seconds) {
  if (seconds === null) return "never";
  if (seconds > 0 && seconds < 1) return `${Math.ceil(seconds * 1000)} ms`;
  const s = Math.max(0, Math.round(seconds));
  if (s < 60) return `${s} s`;
  if (s < 600) return `${Math.floor(s / 60)} min ${s % 60} s`;
  if (s < 3600) return `${Math.floor(s / 60)} min`;
  if (s < 86400) return `${Math.floor(s / 3600)} h ${Math.floor((s % 3600) / 60)} min`;
  return "over a day";
}

/**
 * @param {string | number} time RFC 3339, or milliseconds since 1970
 * @param {boolean} [withSeconds]
 */
export function clock(time, withSeconds = true) {
  return inZone(time, { timeStyle: withSeconds ? "medium" : "short", hourCycle: "h23" });
}

/** @param {string} id */
export function agentName(id) {
  if (id === "sentinel:external") return "(outside the proxy)";
  return id === "sentinel:ratelord" ? "(ratelord itself)" : id;
}

/**
 * Tells an agent from the rows for outside use, the daemon and "all others", which nobody can pause.
 * @param {string} id
 */
export function isAgent(id) {
  return !/^sentinel:(external|ratelord|other)$/.test(id);
}
