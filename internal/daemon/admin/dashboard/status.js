import { program } from "./daemon.js";
import { byId, html, show, tone } from "./dom.js";
import { count } from "./format.js";

/** @param {Status} status */
export function showStatus(status) {
  document.title = status.status === "ok" ? "ratelord" : `ratelord: ${status.status}`;
  const tally = ["empty", "pacing"].flatMap((state) => {
    const n = status.pools.filter((pool) => pool.state === state).length;
    return n > 0 ? [" ", html(`span.pill.${tone(state)}`, `${count(n)} ${state}`)] : [];
  });
  show("status", html(`span.pill.${tone(status.status)}`, status.status), ...tally);
  const fleet = status.fleet && `node ${status.fleet.node}, one of ${status.fleet.nodes.length}`;
  const about = [`times in ${status.zone ?? "UTC"}`, status.hosts.join(", "), fleet, status.version];
  show("about", about.filter(Boolean).join(" · "));

  // A pool's own problem is on its card, and a back-off in its list.
  const shown = [
    ...status.pools.map(({ summary }) => summary),
    ...(status.backoffs ?? []).map(({ owner }) => `${owner}: backing off`),
  ];
  const problems = (status.problems ?? []).filter((text) => !shown.some((part) => part && text.includes(part)));
  show(
    "notices",
    status.shadow && html("p.notice", "Shadow mode: every request goes through. Verdicts say what would have happened."),
    ...[...problems, ...(status.unpriced ?? [])].map((text) => html("p.notice", text)),
  );
  byId("welcome").hidden = status.pools.length > 0;
  show("welcome-run", `${program()} run --agent me -- gh api user`);
  show("welcome-env", `eval "$(${program()} env --agent me)"`);
}
