// Keeps the page short for a keyboard. Each element with data-keys is one stop for Tab, and the arrow keys, Home and
// End move among its links and buttons.

import { byId } from "./dom.js";

/** @param {Element} group */
function stopsOf(group) {
  return /** @type {HTMLElement[]} */ ([...group.querySelectorAll("a, button")]).filter((e) => e.checkVisibility());
}

/** Leaves one stop in each group: the one with the focus, or that last had it, or the first. */
function keepOneStop() {
  for (const group of document.querySelectorAll("[data-keys]")) {
    const stops = stopsOf(group);
    const focused = stops.find((stop) => stop === document.activeElement);
    const kept = focused ?? stops.find((stop) => stop.getAttribute("tabindex") === "0") ?? stops[0];
    for (const stop of stops) stop.tabIndex = stop === kept ? 0 : -1;
  }
}

/** @param {KeyboardEvent} event */
function move(event) {
  const group = document.activeElement?.closest("[data-keys]");
  if (!group || event.altKey || event.ctrlKey || event.metaKey) return;
  const stops = stopsOf(group);
  const at = stops.findIndex((stop) => stop === document.activeElement);
  const places = { ArrowDown: at + 1, ArrowRight: at + 1, ArrowUp: at - 1, ArrowLeft: at - 1, Home: 0, End: stops.length - 1 };
  const next = stops[/** @type {Record<string, number>} */ (places)[event.key] ?? -1];
  if (!next) return;
  event.preventDefault();
  next.focus();
}

export function followKeys() {
  new MutationObserver(keepOneStop).observe(document.body, {
    childList: true, subtree: true, attributeFilter: ["hidden", "open"],
  });
  document.addEventListener("focusin", keepOneStop);
  document.addEventListener("keydown", move);
  // The address's # is for the dialog, so a skip link only moves the focus.
  byId("skip").addEventListener("click", (event) => {
    if (!(event.target instanceof HTMLAnchorElement)) return;
    event.preventDefault();
    byId(event.target.hash.slice(1)).focus();
  });
}
