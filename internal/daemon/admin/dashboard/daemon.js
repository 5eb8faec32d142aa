// The daemon's last status, which every part of the page draws on.

import { get } from "./routes.js";

/** @type {Status | undefined} */
let latest;

/** @type {() => Promise<Status>} */
export async function readStatus() {
  const status = await get("status?chart=1");
  latest = status;
  return status;
}

export function lastStatus() {
  return latest;
}

/** How a command for this daemon begins. Whoever needed a secret to see the page may be on another machine. */
export function program() {
  return latest?.caller ? `ratelord --server '${location.origin}'` : (latest?.program ?? "ratelord");
}

/** The daemon's time, in milliseconds since 1970. The reader's clock may be wrong. */
export function now() {
  return latest ? Date.parse(latest.time) : Date.now();
}

/** How far the daemon's zone is ahead of UTC, in milliseconds. */
export function zoneOffset() {
  return latest ? Date.parse(latest.time.replace(/[+-]\d\d:\d\d$/, "Z")) - now() : 0;
}
