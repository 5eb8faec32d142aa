/**
 * Calls a route, and throws the daemon's own message if it is refused.
 * @param {string} route
 * @param {RequestInit} [request]
 */
async function call(route, request) {
  // Not location.href: fetch refuses an address with a password in it.
  const address = new URL(route, location.origin + location.pathname);
  const response = await fetch(address, { ...request, signal: AbortSignal.timeout(30_000) });
  if (response.ok) return response;
  const refusal = await response.json().catch(() => null);
  throw new Error(refusal?.message ?? `status ${response.status}`);
}

/** @type {(route: string) => Promise<any>} */
export async function get(route) {
  return (await call(route)).json();
}

/** @type {(route: string) => Promise<Verdict[]>} */
export async function getEvents(route) {
  const lines = (await (await call(route)).text()).split("\n");
  return lines.filter(Boolean).map((line) => JSON.parse(line));
}

/** @type {(route: string, body: object, secret: string) => Promise<{warnings?: string[]}>} */
export async function post(route, body, secret) {
  if (!/^[ -~]+$/.test(secret)) throw new Error("that is not a secret: paste what `ratelord access add` printed");
  const headers = { "Content-Type": "application/json", Authorization: `Bearer ${secret}` };
  return (await call(route, { method: "POST", headers, body: JSON.stringify(body) })).json();
}

/** @param {unknown} error */
export function reason(error) {
  return error instanceof Error && error.name === "Error" ? error.message : "the daemon does not answer";
}
