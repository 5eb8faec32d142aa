import { reason } from "./routes.js";

/**
 * Reads for ever: less often the longer it takes, and not while the page is hidden.
 * @template T
 * @param {() => Promise<T>} read
 * @param {number} leastPause in milliseconds
 * @param {(answer: T) => void} use
 * @param {(why: string) => void} fail
 * @returns {() => void} starts afresh, and drops the answer to any read under way
 */
export function poll(read, leastPause, use, fail) {
  let latest = 0;
  const round = async () => {
    const [mine, began] = [++latest, performance.now()];
    await read()
      .then((answer) => mine === latest && use(answer))
      .catch((error) => mine === latest && fail(reason(error)));
    const pause = Math.max(leastPause, Math.min(10 * leastPause, 20 * (performance.now() - began)));
    const again = () => mine === latest && round();
    const whenSeen = () => document.addEventListener("visibilitychange", again, { once: true });
    setTimeout(() => (document.hidden ? whenSeen() : again()), pause);
  };
  round();
  return round;
}
