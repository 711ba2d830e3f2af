// One loop: its faceplate, and beside it one of its tabs. A tab is built when it is first opened.

import { bumpTest } from "./bump.js";
import { details } from "./details.js";
import { fill, h, loopAddress } from "./dom.js";
import { eventsView } from "./events.js";
import { faceplate } from "./faceplate.js";
import { trend } from "./trend.js";
import { tuning } from "./tuning.js";

const TABS = new Map([
  ["trend", ["Trend", trend]],
  ["tuning", ["Tuning", tuning]],
  ["bump", ["Bump test", bumpTest]],
  ["details", ["Details", details]],
  ["events", ["Events", (loop) => eventsView(loop.name)]],
]);

export function loopView(loop, plant) {
  const plate = faceplate(loop);
  const tabs = [...TABS].filter(([tab]) => loop.output || tab !== "bump");
  const links = new Map(tabs.map(([tab, [label]]) => [tab, h("a", { href: loopAddress(loop.name, tab) }, label)]));
  const [nav, body] = [h("nav", [...links.values()]), h("div.tab")];
  const panels = {};
  let open;

  return {
    element: h("section.loop", plate.element, h("div.beside", plate.account, h("div.tabs", nav, body))),
    query: { view: "loop", loop: loop.name },
    follow(parameters) {
      const before = open;
      open = links.has(parameters.get("tab")) ? parameters.get("tab") : "trend";
      const panel = (panels[open] ??= TABS.get(open)[1](loop, plant));
      panel.follow?.(parameters);
      if (open === before) return;
      links.forEach((link, tab) => (link.ariaCurrent = tab === open ? "page" : null));
      fill(body, panel.element);
      if (before && open !== "trend") nav.scrollIntoView(); // on a phone, the tabs are below the faceplate
    },
    update(live) {
      plate.update(live.loop);
      panels[open].update(live.loop, live.time);
    },
  };
}
