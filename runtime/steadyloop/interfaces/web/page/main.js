// The frame around the views: header, alarm line, stale mark, and which view the address names.

import { alarmLine, alarmsView } from "./alarms.js";
import { dismiss, logIn, refused } from "./dialogs.js";
import { button, fill, h, setText, settle } from "./dom.js";
import { eventsView, removedView } from "./events.js";
import { clock, sentence, useLabels } from "./format.js";
import { healthView } from "./health.js";
import { loopView } from "./loop.js";
import { overview } from "./overview.js";
import { get, post, state, watch } from "./server.js";

const byId = (id) => document.getElementById(id);
const main = document.querySelector("main");
const showAlarmLine = alarmLine(document.querySelector("footer"));

let plant = null;
// A view has an `element`, and may have a `query` for the poll, `update(live)`, `follow(parameters)` and `close()`.
let view = null;
let viewKey = null;
let heard = null; // the controller's time at its last fresh answer
let user = null; // who last logged in here, until they log out

const ended = () => user && !state.live?.user && `the login of ${user} has ended. Log in again to make changes`;

const message = (...content) => ({ element: h("div.empty", ...content) });

function show(key, build) {
  if (key === viewKey) return;
  view?.close?.();
  dismiss("what it was about has changed");
  [view, viewKey] = [build(), key];
  fill(main, view.element);
}

function route() {
  if (!plant) return;
  const [page, query] = location.hash.slice(1).split("?");
  const parameters = new URLSearchParams(query);
  const only = !page && plant.loops.length === 1 ? plant.loops[0].name : null;
  const name = page === "loop" ? parameters.get("name") : only;
  const loop = plant.loops.find((each) => each.name === name);
  // A view is built again when an edit of the file has changed what it shows, and not otherwise.
  if (loop) show(JSON.stringify([loop, plant.history]), () => loopView(loop, plant));
  else if (page === "loop") show(`no ${name}`, () => removedView(name));
  else if (page === "alarms") show(page, () => alarmsView(plant));
  else if (page === "events") show(page, () => eventsView());
  else if (page === "health") show(`health ${plant.run}`, () => healthView(plant));
  else show(`loops ${plant.run}`, () => overview(plant));
  view.follow?.(parameters);
  const section = ["alarms", "health", "events"].includes(page) ? page : "loops";
  for (const link of document.querySelectorAll("header nav a"))
    link.ariaCurrent = link.hash === `#${section}` ? "page" : null;
}

function showHeader(live) {
  const count = byId("alarm-count");
  count.hidden = !live.listed;
  count.classList.toggle("new", live.unacknowledged > 0);
  setText(count, String(live.listed));
  byId("simulated").hidden = !live.simulated;
  setText(byId("clock"), clock(live.time));
  setText(byId("user"), live.user ? `${live.user} (${live.role})` : live.role === "viewer" ? "Read-only" : "");
  byId("login").hidden = !live.logins;
  setText(byId("login"), live.user ? "Log out" : "Log in");
  user = live.user ?? (live.logins ? user : null);
  showProblems(live.problems);
  showAlarmLine(live);
  showTitle();
}

function showProblems(problems = []) {
  const text = [ended(), ...problems].filter(Boolean).map(sentence).join(" ");
  setText(Object.assign(byId("problems"), { hidden: !text }), text);
}

function showTitle() {
  const alarms = state.live?.unacknowledged;
  const parts = [state.stale ? "STALE" : alarms && `(${alarms})`, view?.query?.loop, "steadyloop"];
  const title = parts.filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
}

async function fetchPlant(patience) {
  const version = plant?.version;
  plant = await get("page/plant", {}, patience);
  if (version && version !== plant.version) location.reload(); // a panel stays open across an upgrade
  useLabels(plant.keys);
  route();
}

await fetchPlant(2000).catch(() => {}); // the poll tries again, and says what is wrong

const poll = watch({
  query: () => view?.query ?? {},
  async onlive(live, asked) {
    if (live.running) heard = live.time;
    if (plant?.run !== live.run) {
      await fetchPlant();
      poll();
    } else if (!view.query || asked === view.query) view.update?.(live);
    showHeader(live);
  },
  onlocked() {
    plant = null;
    for (const id of ["alarm-count", "login"]) byId(id).hidden = true;
    for (const id of ["user", "clock"]) setText(byId(id), "");
    showProblems();
    showAlarmLine(null);
    show("locked", () => message(h("p", "This controller shows its loops after a login."), button("Log in", logIn)));
  },
  onstale() {
    document.body.classList.toggle("stale", Boolean(state.stale));
    byId("stale").hidden = !state.stale;
    const since = heard ? ` since ${clock(heard)}` : "";
    fill(byId("stale"), h("strong", "STALE"), `${state.stale}${since}. The values are not live. Trying again…`);
    showTitle();
  },
});

// A banner that comes or goes shifts all below it.
for (const id of ["stale", "problems"]) new ResizeObserver(() => settle([main])).observe(byId(id));

addEventListener("hashchange", () => {
  route();
  poll();
});

byId("login").onclick = async () => {
  if (!state.live?.user) return logIn();
  try {
    await post("api/logout", {});
    user = null;
    poll(); // and drop an answer from before the logout
  } catch (error) {
    refused(error);
  }
};
