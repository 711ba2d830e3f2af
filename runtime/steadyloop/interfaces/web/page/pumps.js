// The pumps of a staged output: which run, their hours, and taking one out of service.

import { confirm } from "./dialogs.js";
import { button, h, notice, off } from "./dom.js";
import { short } from "./format.js";
import { command, locked } from "./server.js";

const ready = (pump) => pump.in_service && !pump.fault && pump.running !== null;

const stateOf = ({ running, fault, in_service }) =>
  [running === null ? "Unknown" : running && "Running", fault && "Fault", !in_service && "Out of service"].filter(Boolean).join(", ") || "Stopped";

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
    act: (shown) => command("pump", loop.name, { number, in_service, shown }),
  });
}

export function pumpPanel(loop, { pumps = [], speed }) {
  function line(pump, index) {
    const state = stateOf(pump) + (pump.running && speed != null ? ` at ${short(speed, 3)} %` : "");
    const run = pump.running === null ? "unknown" : pump.running ? "running" : "stopped";
    const look = pump.fault ? "fault" : !pump.in_service ? "out" : run;
    const facts = [h("b", `Pump ${index + 1}`), h("span.quiet", `${pump.hours.toFixed(1)} h`), h("div", state)];
    const change = () => ask(loop, index + 1, !pump.in_service);
    return [
      h("div.live", { "data-pump": look }, facts),
      h("div", button(pump.in_service ? "Take out…" : "Put back…", change, off(locked("operator")))),
    ];
  }
  return h("div.pumps", pumps.map(line));
}
