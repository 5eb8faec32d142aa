import { agentLink } from "./commands.js";
import { bar, html, showList } from "./dom.js";
import { count, dollars, moment } from "./format.js";
import { matches } from "./view.js";

/** @param {Budget} budget */
function usedPart({ used, cap }) {
  return cap > 0 ? used / cap : 1;
}

/** @param {Status} status */
export function showBudgets(status) {
  const budgets = (status.budgets ?? [])
    .filter((b) => matches(b.name, b.agent, b.workload, b.identity, b.scope, b.run, b.owner, b.pool, b.model))
    .sort((a, b) => usedPart(b) - usedPart(a));
  showList("budgets", budgets.map(budgetRow), count(budgets.length));
}

/** @param {Budget} budget */
function holder({ agent, workload, identity, scope, run, each }) {
  const others = Object.entries({ workload, identity, scope, run }).filter(([, name]) => name);
  const words = others.map((entry) => entry.join(" ")).join(" in ");
  const who = agent && !/[*?]/.test(agent) ? agentLink(agent) : agent;
  return html("strong", each && "each ", who, agent && words && " in ", words);
}

/** @param {Budget} budget */
export function budgetRow(budget) {
  const amount = budget.unit === "usd" ? dollars : count;
  const spent = budget.used >= budget.cap;
  const colour = spent ? "bad" : budget.runs_out ? "warn" : "";
  const facts = [
    spent ? "used up" : budget.runs_out && `at this pace used up at ${moment(budget.runs_out)}`,
    budget.ends ? `renewed at ${moment(budget.ends)}` : budget.per && `per ${budget.per}`,
    budget.set_aside && `${amount(budget.set_aside)} set aside`,
    budget.shadow && "not enforced",
    budget.soft && "urgent work may pass it",
    budget.model,
    budget.owner,
    budget.name,
  ];
  const use = `${amount(budget.used)} of ${amount(budget.cap)}${budget.unit === "usd" ? "" : ` ${budget.pool}`}`;
  return html(
    "li",
    html("div.row", holder(budget), html(`span.${colour || "number"}`, use)),
    bar(usedPart(budget), colour),
    html("p.action", facts.filter(Boolean).join(" · ")),
  );
}
