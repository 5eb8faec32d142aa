import { agentLink } from "./commands.js";
import { lastStatus, program, readStatus } from "./daemon.js";
import { bar, byId, html, show, table } from "./dom.js";
import { count, dollars } from "./format.js";
import { get } from "./routes.js";
import { filterGlobs, learnNames, matchesAny, rangeWords, since } from "./view.js";

const mostRows = 100;

/** @typedef {(key: string) => HTMLElement} Namer */

/** @typedef {{report: Spending, bill?: Bill, ownerGlob?: string}} Reading */

/** @type {Reading | undefined} */
let latest;

/**
 * Rows name no owner, so where a word of the filter means one, the daemon is asked for that owner's alone.
 * @returns {Promise<Reading>}
 */
export async function readSpending() {
  const query = new URLSearchParams({ by: "agent", since: since() });
  /** @type {Spending} */
  let report = await get(`report?${query}`);
  const names = (report.rows ?? []).flatMap((row) => [row.key, row.resource]);
  learnNames("spending", names);
  const owners = (lastStatus() ?? (await readStatus())).pools.map((pool) => pool.owner);
  const ownerGlob = filterGlobs().find(
    (glob) => !matchesAny(glob, names) && (matchesAny(glob, owners) || glob.includes(":")),
  );
  if (ownerGlob) {
    query.set("owner", ownerGlob);
    report = await get(`report?${query}`);
  }
  const bill = report.rows?.some((row) => row.model) ? await get(`report?unit=usd&${query}`) : undefined;
  return { report, bill, ownerGlob };
}

/** @param {Reading} [reading] the last one, if only the filter has changed */
export function showSpending(reading = latest) {
  if (!reading) return;
  latest = reading;
  const { report, bill, ownerGlob } = reading;
  const globs = filterGlobs().filter((glob) => glob !== ownerGlob);
  /** @param {...string} names */
  const matches = (...names) => globs.every((glob) => matchesAny(glob, names));
  const rows = (report.rows ?? []).filter((row) => matches(row.key, row.resource));
  const models = modelTable("Agent", rows, agentLink);
  const costs = billTable((bill?.rows ?? []).filter((row) => matches(row.key)));
  const advice = adviceList((report.advice ?? []).filter((cure) => matches(cure.agent_id, cure.resource)));
  show("bill-range", rangeWords());
  show("bill", costs);
  byId("bill-card").hidden = !costs;
  show("spending-range", rangeWords());
  show("spending", spendingTable("Agent", rows, agentLink) || html("p.empty", models ? "Only tokens were spent." : "No spending to show."));
  show("models-range", rangeWords());
  show("models", models);
  show("advice", advice);
  byId("models-card").hidden = !models;
  byId("advice-card").hidden = !advice;
}

/** @type {(n: number, tone: string) => HTMLElement} */
function cell(n, tone) {
  return n ? html(`td.${tone}`, count(n)) : html("td.quiet", "–");
}

function verdictTitles() {
  return lastStatus()?.shadow ? ["Would hold", "Would refuse"] : ["Held", "Refused"];
}

/** @param {Row | undefined} row */
function verdictCells(row) {
  const [held, denied] = lastStatus()?.shadow ? [row?.shadow_held, row?.shadow_denied] : [row?.held, row?.denied];
  return [cell(held ?? 0, "warn"), cell(denied ?? 0, "bad")];
}

/** @type {(name: HTMLElement, detail: string, share: number) => HTMLElement} */
function nameCell(name, detail, share) {
  return html("td", html("span", name, " ", html("span.quiet", detail)), bar(share));
}

/** @type {(titles: string[], total: number, rows: HTMLElement[][]) => HTMLElement | false} */
function longTable(titles, total, rows) {
  const more = total - rows.length;
  return total > 0 && html("div", table(titles, rows), more > 0 && html("p.quiet", `${count(more)} smaller rows are left out. Use the filter, or `, html("code.command", `${program()} report`), "."));
}

/**
 * Lists all rows but those of models, which come biggest first.
 * @type {(title: string, all: Row[], name: Namer) => HTMLElement | false}
 */
export function spendingTable(title, all, name) {
  const rows = all.filter((row) => !row.model);
  const most = rows[0]?.cost ?? 0;
  return longTable([title, "Spent", "Saved", ...verdictTitles()], rows.length, rows.slice(0, mostRows).map((row) => [
    nameCell(name(row.key), row.resource, row.cost / most),
    cell(row.cost, "number"),
    cell(row.saved, "good"),
    ...verdictCells(row),
  ]));
}

/**
 * Joins each key's requests and tokens of one model in a line.
 * @type {(title: string, all: Row[], name: Namer) => HTMLElement | false}
 */
export function modelTable(title, all, name) {
  /** @type {Map<string, {key: string, model: string, tokens: number, units: Map<string, Row>}>} */
  const joined = new Map();
  for (const row of all) {
    const { model, unit } = row;
    // Any other unit only counts the same use again.
    if (!model || !["requests", "input_tokens", "output_tokens"].includes(unit)) continue;
    const id = JSON.stringify([row.key, model]);
    const line = joined.get(id) ?? { key: row.key, model, tokens: 0, units: new Map() };
    joined.set(id, line);
    line.units.set(unit, row);
    if (unit !== "requests") line.tokens += row.cost;
  }
  const lines = [...joined.values()].sort((a, b) => b.tokens - a.tokens);
  const most = lines[0]?.tokens ?? 0;
  /** @param {Row | undefined} row */
  const tokens = (row) => (row?.estimated ? html("td", `~${count(row.cost)}`) : cell(row?.cost ?? 0, "number"));
  const content = longTable([title, "Requests", "In", "Out", ...verdictTitles()], lines.length, lines.slice(0, mostRows).map((line) => [
    nameCell(name(line.key), line.model, line.tokens / most),
    cell(line.units.get("requests")?.requests ?? 0, "number"),
    tokens(line.units.get("input_tokens")),
    tokens(line.units.get("output_tokens")),
    ...verdictCells(line.units.get("requests")),
  ]));
  return content && html("div", content, all.some((row) => row.estimated) && html("p.action", "~ Part is an estimate: an answer was cut short or stated no usage."));
}

/** @param {BillRow[]} rows */
function billTable(rows) {
  const most = Math.max(...rows.map((row) => row.usd));
  /** @param {number} [usd] */
  const money = (usd) => (usd ? html("td", dollars(usd)) : html("td.quiet", "–"));
  const titles = ["Agent", "Calls", "Spent", "Cache saved", "On a subscription"];
  return longTable(titles, rows.length, rows.slice(0, mostRows).map((row) => [
    nameCell(agentLink(row.key), "", row.usd / most),
    cell(row.calls, "number"),
    money(row.usd),
    money(row.cache_saved_usd),
    money(row.subscription_usd),
  ]));
}

/** @param {Advice[]} advice */
export function adviceList(advice) {
  const items = advice.map((cure) =>
    html(
      "li",
      agentLink(cure.agent_id), " could save up to ", html("strong.good", count(cure.saving)), ` of the ${count(cure.cost)} ${cure.resource} that it spent on ${cure.request}.`,
      html("p.quiet", cure.message),
    ),
  );
  return items.length > 0 && html("ul.lines", ...items);
}
