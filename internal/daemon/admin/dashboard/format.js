/** @param {number} n */
export function count(n) {
  return n.toLocaleString(undefined, { maximumFractionDigits: n < 10 ? 1 : 0 });
}

/**
 * Fits a large count into a narrow column.
 * @param {number} n
 */
export function brief(n) {
  return n < 100_000 ? count(n) : n.toLocaleString(undefined, { notation: "compact", maximumSignificantDigits: 3 });
}

/**
 * The time of day, with the date unless that is today's.
 * @param {string} time RFC 3339
 */
export function moment(time) {
  const date = new Date(time);
  const today = date.toDateString() === new Date().toDateString();
  return today ? clock(time) : `${date.toLocaleDateString(undefined, { month: "short", day: "numeric" })}, ${clock(time, false)}`;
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
  return new Date(time).toLocaleTimeString(undefined, { timeStyle: withSeconds ? "medium" : "short", hourCycle: "h23" });
}

/** @param {string} id */
export function agentName(id) {
  if (id === "sentinel:external") return "(bypassed the proxy)";
  return id === "sentinel:ratelord" ? "(ratelord itself)" : id;
}
