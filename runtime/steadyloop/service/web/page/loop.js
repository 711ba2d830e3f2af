// One loop: its faceplate, and beside it the trend, tuning, bump test or events.

import { bumpTest } from "./bump.js";
import { fill, h, loopAddress } from "./dom.js";
import { eventsView } from "./events.js";
import { faceplate } from "./faceplate.js";
import { release } from "./plot.js";
import { trend } from "./trend.js";
import { tuning } from "./tuning.js";

const TABS = { trend: "Trend", tuning: "Tuning", bump: "Bump test", events: "Events" };

export function loopView(loop, plant) {
  const plate = faceplate(loop);
  const panels = {
    trend: trend(loop, plant),
    tuning: tuning(loop),
    bump: bumpTest(loop, plant),
    events: eventsView(loop.name),
  };
  const links = Object.entries(TABS).map(([tab, label]) => h("a", { href: loopAddress(loop.name, tab) }, label));
  const body = h("div.tab");
  let open;

  return {
    element: h("section.loop", {}, plate.element, h("div.tabs", {}, h("nav", {}, links), body)),
    query: { view: "loop", loop: loop.name },
    follow(parameters) {
      open = Object.keys(TABS).find((tab) => tab === parameters.get("tab")) ?? "trend";
      Object.keys(TABS).forEach((tab, index) => (links[index].ariaCurrent = tab === open ? "page" : null));
      fill(body, panels[open].element);
    },
    update(live) {
      plate.update(live.loop);
      panels[open].update(live.loop, live.time);
    },
    close: release,
  };
}
