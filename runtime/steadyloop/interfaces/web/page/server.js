// Requests, and the poll that keeps the page live.

import { fill, h, notice } from "./dom.js";
import { sentence } from "./format.js";

const RETRY = 3; // s after a request that failed
const POLL = 400; // ms
const STALE_AFTER = 1600; // ms without an answer
export const TUNER_PATIENCE = 120_000; // ms: its first use on a small computer is slow
const RANKS = ["viewer", "operator", "engineer"];

/** `live` is the last poll's answer, and `stale` says why it can no longer be trusted. */
export const state = { live: null, stale: "" };

export const may = (role) => RANKS.indexOf(state.live?.role) >= RANKS.indexOf(role);

/** Why the controls for `role` are off, for an operator to read. Empty when they are on. */
export function locked(role) {
  if (may(role)) return state.stale && "No changes while the values are stale.";
  return state.live?.logins ? `Log in as an ${role} to make changes.` : "Read-only, as no users are configured.";
}

/** Throws an Error that has a `status` if the controller refused, and is `unanswered` if nothing came back. */
async function request(path, patience, options) {
  let response, body;
  try {
    response = await fetch(path, { ...options, redirect: "manual", signal: AbortSignal.timeout(patience) });
    if (response.type === "opaqueredirect") location.reload(); // the first user has brought HTTPS
    const json = !response.ok || response.headers.get("Content-Type").startsWith("application/json");
    body = await (json ? response.json() : response.blob());
  } catch {
    throw Object.assign(new Error("the controller does not answer"), { unanswered: true });
  }
  if (!response.ok) throw Object.assign(new Error(body.error), body, { status: response.status });
  return body;
}

export const get = (path, query = {}, patience = 20_000) => request(`${path}?${new URLSearchParams(query)}`, patience);

/** Saves an answer as a file. A plain link would save a refusal too. */
export async function download(path, name, query) {
  const href = URL.createObjectURL(await get(path, query));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export async function post(path, body, patience = 30_000) {
  const options = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  return request(path, patience, options);
}

/** Gives `refresh()`, which calls `show(answer)` with the answer to `ask()` at most every `interval()` seconds.
 *
 * `refresh(true)` asks at once, and drops an answer that is still on its way. `refresh.failure` shows what went wrong.
 */
export function refreshed(ask, show, interval) {
  let [due, latest] = [0, 0];
  async function refresh(atOnce) {
    if (!atOnce && performance.now() < due) return;
    const turn = ++latest;
    [due, refresh.waiting] = [Infinity, true];
    const answer = await ask().catch((error) => error);
    if (turn !== latest) return;
    const failed = answer instanceof Error;
    [due, refresh.waiting] = [performance.now() + 1000 * (failed ? RETRY : interval()), false];
    fill(refresh.failure, failed && notice("refused", sentence(answer.message)));
    if (!failed) show(answer);
  }
  return Object.assign(refresh, { failure: h("div") });
}

/** A change. It is never sent on stale values, when it might arrive long after the operator meant it. */
export async function send(name, loop, values = {}, patience) {
  if (state.stale) throw new Error("nothing was sent, because the values are stale");
  try {
    return (await post(`api/${name}`, { loop, ...values }, patience)).message;
  } catch (error) {
    if (error.unanswered)
      error.message = "no answer came, so this may or may not have been done. Check before you repeat it";
    throw error;
  }
}

let pollNow;

/** Like `send`, but it ends once the page shows the outcome, so that the next change starts from that. */
export const command = (...parts) => send(...parts).finally(pollNow);

/** Polls for `query()`, and calls `onlive(answer, query)`, `onlocked()` when reading needs a login, and `onstale()`. */
export function watch({ query, onlive, onlocked, onstale }) {
  let expiry, timer;
  let latest = 0;

  function setStale(reason) {
    if (state.stale === reason) return;
    state.stale = reason;
    onstale();
  }
  const lose = () => setStale("No connection to the controller");

  function expireIn(delay, grace) {
    const due = performance.now() + delay;
    // A timer that comes late means that the page stood still, as when a slow panel is busy, and not the server.
    expiry = setTimeout(() => (grace && performance.now() > due + POLL / 2 ? expireIn(2 * POLL) : lose()), delay);
  }

  async function poll() {
    const [turn, began, asked] = [++latest, performance.now(), query()];
    clearTimeout(timer);
    try {
      const live = await get("page/live", asked, 3000);
      if (turn !== latest) return;
      clearTimeout(expiry);
      expireIn(STALE_AFTER, true);
      state.live = live;
      setStale(live.running ? "" : "The scan is not running");
      await onlive(live, asked);
      dispatchEvent(new Event("live"));
    } catch (error) {
      if (turn !== latest) return;
      if (error.status === 401) {
        clearTimeout(expiry);
        state.live = null;
        setStale("");
        onlocked();
      } else {
        if (error.status) setStale(`The controller refuses this page (${error.message})`);
        else lose();
        if (error.constructor !== Error) reportError(error); // a fault of the page, which then shows nothing new
      }
    }
    if (turn === latest) timer = setTimeout(poll, began + POLL - performance.now());
  }

  poll();
  return (pollNow = poll);
}
