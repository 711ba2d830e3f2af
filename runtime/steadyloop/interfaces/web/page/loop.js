// One loop: its faceplate, and beside it one of its tabs. A tab is built when it is first opened.

import { bumpTest } from "./bump.js";
import { details } from "./details.js";
import { address, h, loopAddress } from "./dom.js";
import { eventsView } from "./events.js";
import { account, faceplate } from "./faceplate.js";
import { trend } from "./trend.js";
import { tuning } from "./tuning.js";

// Each has a label, and makes a function that describes the tab from the loop's live values and the time.
const TABS = {
  trend: ["Trend", trend],
  tuning: ["Tuning", tuning],
  bump: ["Bump test", bumpTest],
  details: ["Details", (loop) => (now) => details(loop, now)],
  events: ["Events", (loop) => eventsView(loop.name)],
};

export function loopView(loop) {
  const [tabs, panels] = [Object.keys(TABS).filter((tab) => loop.output || tab !== "bump"), {}];
  let open;
  const link = (tab) =>
    h("a", { href: loopAddress(loop.name, tab), ariaCurrent: tab === open ? "page" : null }, TABS[tab][0]);
  return (live) => {
    const [before, now, asked] = [open, live?.loop, address().tab];
    open = tabs.includes(asked) ? asked : "trend";
    panels[open] ??= TABS[open][1](loop);
    // On a phone, the tabs are below the faceplate.
    if (before && open !== before && open !== "trend")
      requestAnimationFrame(() => document.querySelector(".tabs nav")?.scrollIntoView());
    const panel = h("div.tabs", h("nav", tabs.map(link)), h("div.tab", now && panels[open](now, live.time)));
    const state = h("div.account.live", { role: "status" }, now && account(now));
    return h("section.loop", faceplate(loop, now), h("div.beside", state, panel));
  };
}
