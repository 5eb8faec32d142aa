import { followActions } from "./actions.js";
import { showBudgets } from "./budgets.js";
import { lastStatus, readStatus } from "./daemon.js";
import { followLinks } from "./details.js";
import { html, show } from "./dom.js";
import { showHolds } from "./holds.js";
import { followKeys } from "./keys.js";
import { poll } from "./poll.js";
import { agentsOf, showPools } from "./pools.js";
import { showRestrictions } from "./restrictions.js";
import { getEvents } from "./routes.js";
import { readSpending, showSpending } from "./spending.js";
import { showStatus } from "./status.js";
import { addVerdicts, forgetVerdicts, showVerdicts, verdictsRoute } from "./verdicts.js";
import { followView, learnNames, showFilter } from "./view.js";

/** @param {string} why empty while all is well */
function showTrouble(why) {
  document.body.classList.toggle("stale", why !== "");
  show("trouble", why && html("p.notice.bad", `These figures are old: ${why}. Trying again.`));
  if (why) {
    document.title = "ratelord: unreachable";
    show("status", html("span.pill.bad", "unreachable"));
  }
}

/** @type {(id: string, why: string) => void} */
function unavailable(id, why) {
  show(id, html("p.empty", `Not available: ${why}.`));
}

function showPresent() {
  const status = lastStatus();
  if (!status) return;
  learnNames("status", [...status.pools.map((pool) => pool.resource), ...status.pools.flatMap(agentsOf)]);
  learnNames("owners", status.pools.map((pool) => pool.owner));
  showFilter();
  showPools(status);
  showHolds(status);
  showRestrictions(status);
  showBudgets(status);
}

// Reading the ledger for every key that is typed would be wasteful.
const typingPause = 250;
let typing = 0;

followView(() => {
  showPresent();
  showSpending();
  showVerdicts();
  clearTimeout(typing);
  typing = setTimeout(rereadSpending, typingPause);
}, () => {
  forgetVerdicts();
  rereadSpending();
  rereadVerdicts();
});
const rereadStatus = poll(readStatus, 1000, (status) => {
  showStatus(status);
  showPresent();
  showTrouble("");
}, showTrouble);
const rereadSpending = poll(readSpending, 3000, showSpending, (why) => unavailable("spending", why));
const rereadVerdicts = poll(readVerdicts, 2000, addVerdicts, (why) => {
  forgetVerdicts();
  unavailable("verdicts", why);
});
followLinks();
followActions(rereadStatus);
followKeys();

async function readVerdicts() {
  if (!lastStatus()) await readStatus(); // times are shown in the daemon's zone
  return getEvents(verdictsRoute());
}
