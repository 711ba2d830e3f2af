// The pumps of a staged output: which run, their hours, and taking one out of service.

import { confirm } from "./dialogs.js";
import { button, h, notice, offer, refill } from "./dom.js";
import { short } from "./format.js";
import { command, locked } from "./server.js";

const ready = (pump) => pump.in_service && !pump.fault;

const stateOf = ({ running, fault, in_service }) =>
  [running && "Running", fault && "Fault", !in_service && "Out of service"].filter(Boolean).join(", ") || "Stopped";

function ask(loop, number, in_service) {
  function explain({ details: { pumps } }) {
    if (in_service) return h("p", "It may then start at any time. Make sure that nobody works on it.");
    const others = pumps.filter((pump, index) => index + 1 !== number && ready(pump));
    return [
      h("p", "The loop stops it, and does not start it again. This is no isolation for work on the pump."),
      !others.length && notice("caution", "No other pump is left."),
    ];
  }
  confirm({
    title: `${in_service ? "Put" : "Take"} pump ${number} of ${loop.name} ${in_service ? "back in" : "out of"} service?`,
    explain,
    verb: "Confirm",
    act: (shown) => command("pump", loop.name, { number, in_service, shown }),
  });
}

export function pumpPanel(loop) {
  const [element, lines] = [h("div.pumps"), []];
  return {
    element,
    update({ pumps = [], speed }) {
      pumps.forEach((pump, index) => {
        const [text, action] = (lines[index] ??= [h("div.live"), h("div")].map((part) => element.appendChild(part)));
        const state = stateOf(pump) + (pump.running && speed != null ? ` at ${short(speed, 3)} %` : "");
        const facts = [`Pump ${index + 1}`, state, `${pump.hours.toFixed(1)} h`];
        text.dataset.pump = pump.fault ? "fault" : !pump.in_service ? "out" : pump.running ? "running" : "stopped";
        refill(text, facts, () => [h("b", facts[0]), h("span.quiet", facts[2]), h("div", state)]);
        const label = pump.in_service ? "Take out…" : "Put back…";
        refill(action, [label, locked("operator")], () =>
          offer(
            button(label, () => ask(loop, index + 1, !pump.in_service)),
            locked("operator"),
          ),
        );
      });
    },
  };
}
