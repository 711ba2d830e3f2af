// The frame around the views: header, alarm line, stale mark, and which view the address names.

import { alarmLine, alarmsView } from "./alarms.js";
import { dismiss, logIn } from "./dialogs.js";
import { button, h, redraw, render, settle } from "./dom.js";
import { eventsView, removedView } from "./events.js";
import { clock, sentence } from "./format.js";
import { healthView } from "./health.js";
import { loopView } from "./loop.js";
import { overview } from "./overview.js";
import { poll, post, question, state } from "./server.js";

// Each makes a view: a function that describes it from the poll's answer, or from null until the one for it has come.
const VIEWS = { loops: overview, alarms: alarmsView, health: healthView, events: eventsView };

const part = (selector) => document.querySelector(selector);
let [view, viewKey] = [null, null];

const lockedView = () => () =>
  h("div.empty", h("p", "This controller shows its loops after a login."), button("Log in", logIn));

/** A view is made again when an edit of the file has changed what it shows, and not otherwise. */
function currentView({ plant, needsLogin }, { view: page, loop: name }) {
  const loop = plant?.loops.find((each) => each.name === name);
  if (needsLogin) return ["locked", lockedView];
  if (!plant) return ["", () => () => null];
  if (loop) return [JSON.stringify([loop, plant.history]), () => loopView(loop)];
  if (page === "loop") return [`no ${name}`, () => removedView(name)];
  return [page === "loops" ? plant.run : page, VIEWS[page]];
}

async function logOut() {
  await post("api/logout", {});
  state.user = null;
  poll(); // and drop an answer from before the logout
}

function header(live, page) {
  const link = (to, ...text) => h("a", { href: `#${to}`, ariaCurrent: to === page ? "page" : null }, text);
  const count = live?.listed && h("span", { id: "alarm-count", classes: { new: live.unacknowledged } }, live.listed);
  const who = live?.user ? `${live.user} (${live.role})` : live?.role === "viewer" && "Read-only";
  const links = [link("loops", "Loops"), link("alarms", "Alarms ", count), link("health", "Health")];
  return [
    h("span.brand", h("img", { src: "static/icon.svg", alt: "" }), h("span", "steadyloop")),
    h("nav", links, link("events", "Events")),
    live?.simulated && h("span", { id: "simulated", title: "No real equipment is connected" }, "Simulated plant"),
    live && h("time", { id: "clock" }, clock(live.time)),
    who && h("span", { id: "user" }, who),
    live?.logins && button(live.user ? "Log out" : "Log in", live.user ? logOut : logIn, { id: "login" }),
  ];
}

function draw(live, asked) {
  const [key, make] = currentView(state, asked);
  if (key !== viewKey) {
    dismiss("what it was about has changed");
    [view, viewKey] = [make(), key];
    render(part("main")); // so that the new view takes over no box, and no focus
  }
  const ended = state.user && !live?.user && `the login of ${state.user} has ended. Log in again to make changes`;
  render(part("header"), header(live, asked.loop ? "loops" : asked.view));
  render(part("#problems"), [ended, ...(live?.problems ?? [])].filter(Boolean).map(sentence).join(" "));
  render(part("main"), view(state.answered === JSON.stringify(asked) ? live : null));
  render(part("footer"), live && alarmLine(live));
}

addEventListener("redraw", () => {
  const [{ live, heard }, asked, focused] = [state, question(), document.activeElement];
  try {
    draw(live, asked);
    // A move in a list loses the focus. Only then is it given, as that lays the whole page out at once.
    if (focused !== document.body && document.activeElement === document.body) focused.focus({ preventScroll: true });
  } catch (error) {
    state.stale = "The page has a fault"; // and shows nothing new
    reportError(error);
  }
  const stale = `${state.stale}${heard ? ` since ${clock(heard)}` : ""}. The values are not live. Trying again…`;
  render(part("#stale"), state.stale && [h("strong", "STALE"), stale]);
  document.body.classList.toggle("stale", Boolean(state.stale));
  const mark = state.stale ? "STALE" : live?.unacknowledged && `(${live.unacknowledged})`;
  const title = [mark, live && asked.loop, "steadyloop"].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
});

// A banner that comes or goes shifts all below it.
for (const banner of ["#stale", "#problems"]) new ResizeObserver(() => settle(part("main"))).observe(part(banner));

function follow() {
  poll();
  redraw();
}

addEventListener("hashchange", follow);
follow();
