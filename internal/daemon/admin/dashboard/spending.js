import { agentLink } from "./commands.js";
import { bar, byId, html, show, table } from "./dom.js";
import { brief, count } from "./format.js";
import { matches, rangeWords } from "./view.js";

const mostRows = 100;

/** @typedef {(key: string) => HTMLElement} Namer */

/** @type {Spending | undefined} */
let latest;

/** @param {Spending} [report] the last one, if only the filter has changed */
export function showSpending(report = latest) {
  if (!report) return;
  latest = report;
  const rows = (report.rows ?? []).filter((row) => matches(row.key, row.resource));
  const models = modelTable("Agent", rows, agentLink);
  const advice = adviceList((report.advice ?? []).filter((cure) => matches(cure.agent_id, cure.resource)));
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
  return n ? html(`td.${tone}`, brief(n)) : html("td.quiet", "–");
}

/** @type {(name: HTMLElement, detail: string, share: number) => HTMLElement} */
function nameCell(name, detail, share) {
  return html("td", html("span.name", name, " ", html("span.quiet", detail)), bar(share));
}

/** @type {(titles: string[], total: number, rows: HTMLElement[][]) => HTMLElement | false} */
function longTable(titles, total, rows) {
  const more = total - rows.length;
  return total > 0 && html("div", table(titles, rows), more > 0 && html("p.quiet", `${count(more)} smaller rows are left out. Use the filter, or `, html("code", "ratelord report"), "."));
}

/**
 * Lists all rows but those of models, which come biggest first.
 * @type {(title: string, all: Row[], name: Namer) => HTMLElement | false}
 */
export function spendingTable(title, all, name) {
  const rows = all.filter((row) => !row.model);
  const most = rows[0]?.cost ?? 0;
  return longTable([title, "Spent", "Saved", "Held", "Refused"], rows.length, rows.slice(0, mostRows).map((row) => [
    nameCell(name(row.key), row.resource, row.cost / most),
    cell(row.cost, "number"),
    cell(row.saved, "good"),
    cell(row.held, "warn"),
    cell(row.denied, "bad"),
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
  const tokens = (row) => (row?.estimated ? html("td", `~${brief(row.cost)}`) : cell(row?.cost ?? 0, "number"));
  const content = longTable([title, "Requests", "In", "Out", "Held", "Refused"], lines.length, lines.slice(0, mostRows).map((line) => [
    nameCell(name(line.key), line.model, line.tokens / most),
    cell(line.units.get("requests")?.requests ?? 0, "number"),
    tokens(line.units.get("input_tokens")),
    tokens(line.units.get("output_tokens")),
    cell(line.units.get("requests")?.held ?? 0, "warn"),
    cell(line.units.get("requests")?.denied ?? 0, "bad"),
  ]));
  return content && html("div", content, all.some((row) => row.estimated) && html("p.action", "~ Part is an estimate: an answer was cut short or stated no usage."));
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
  return items.length > 0 && html("ul.advice", ...items);
}
