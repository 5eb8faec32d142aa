// Shows in a dialog what follows the # of the address: agent=NAME, pool=NAME&owner=NAME, or an intent's id. Each is a
// step in the browser's history, and is read again for as long as it is open.

import { describeAgent } from "./agent.js";
import { describePool } from "./card.js";
import { lastStatus, readStatus } from "./daemon.js";
import { byId, html, show } from "./dom.js";
import { explain } from "./explanation.js";
import { agentName } from "./format.js";
import { poll } from "./poll.js";

/** @returns {{title: string, read: (status: Status) => Promise<import("./dom.js").Child[]>}} */
function subject() {
  const id = location.hash.slice(1);
  const { agent, pool, owner = "" } = Object.fromEntries(new URLSearchParams(id));
  if (agent) return { title: agentName(agent), read: (status) => describeAgent(status, agent) };
  if (pool) return { title: `${pool} of ${owner}`, read: async (status) => describePool(status, owner, pool) };
  return { title: "Why this verdict", read: (status) => explain(status, id) };
}

export function followLinks() {
  const dialog = /** @type {HTMLDialogElement} */ (byId("details"));
  const reread = poll(
    async () => (location.hash ? subject().read(lastStatus() ?? (await readStatus())) : []),
    1000,
    (content) => show("details-body", ...content),
    (why) => show("details-body", html("p.notice.bad", why)),
  );
  const follow = () => {
    show("details-body", html("p.empty", "Reading…"));
    reread();
    if (!location.hash) return dialog.close();
    show("details-title", subject().title);
    if (dialog.open) byId("close").focus();
    else dialog.showModal();
  };
  /** @param {string} hash */
  const visit = (hash) => {
    if (hash !== location.hash) history.pushState(null, "", location.pathname + location.search + hash);
    follow();
  };

  // Following the link itself would take the focus from it, and closing the dialog could not give it back.
  document.addEventListener("click", (event) => {
    const link = event.target instanceof Element && event.target.closest("a");
    if (!link || event.defaultPrevented || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    visit(link.hash);
  });
  byId("close").addEventListener("click", () => dialog.close());
  dialog.addEventListener("close", () => dialog.open || visit(""));
  addEventListener("hashchange", follow);
  follow();
}
