// The gains in force, typed gains, and the way back to the previous ones. New gains show their margins first.

import { confirm, refused } from "./dialogs.js";
import { button, h, loopAddress, offer, refill } from "./dom.js";
import { short } from "./format.js";
import { barred } from "./operate.js";
import { planOf, review } from "./review.js";
import { locked } from "./server.js";
import { forget, numberField, unsent } from "./unsent.js";

const GAINS = { kp: ["Kp", ""], ki: ["Ki", "1/s"], kd: ["Kd", "s"] };

function inForce(loop, gains) {
  if (!gains) {
    const test = h("a", { href: loopAddress(loop.name, "bump") }, "bump test");
    return h("p", "This loop has no gains yet. Tune it from a model, which a ", test, " can find, or type gains.");
  }
  const terms = [
    ["Kp", gains.kp],
    ["Ki", gains.ki, "1/s"],
    gains.kd && ["Kd", gains.kd, "s"],
    gains.ki && ["Ti", gains.kp / gains.ki, "s"],
    gains.pv_filter && ["PV filter", gains.pv_filter, "s"],
  ];
  const term = ([name, value, unit]) => h("span", `${name} `, h("b", short(value)), unit && ` ${unit}`);
  return [h("span.quiet", "Gains in force"), terms.filter(Boolean).map(term)];
}

/** `report` takes the answer, once other gains are in force. */
export function gainsPanel(loop, plant, report) {
  const present = h("div.in-force-gains");
  let values;
  const typed = unsent(loop, "gains");

  async function ask(title, name, gains) {
    review(loop, plant, await planOf(loop, name, gains), title, (message) => {
      if (gains) forget(typed);
      report(message);
    });
  }

  function type() {
    const names = Object.keys(GAINS).filter((name) => name !== "kd" || loop.controller === "pid");
    const shown = Object.fromEntries(names.map((name) => [name, values.gains ? short(values.gains[name], 6) : ""]));
    const fields = names.map((name) => numberField(typed, ...GAINS[name], { value: shown[name] }));
    confirm({
      title: `Type the gains of ${loop.name}`,
      content: fields,
      explain: () => h("p.hint", "Gains have the sign of the process gain. Ki is Kp ÷ Ti, and Kd is Kp × Td."),
      verb: "Check…",
      act: () => {
        const read = names.map((name, index) => [name, fields[index].read()]);
        const gains = read.filter(([name, value]) => String(value ?? "") !== shown[name]); // the others keep all digits
        if (!gains.length) throw new Error("these are the gains in force");
        return ask(`Use these gains in ${loop.name}?`, "gains", Object.fromEntries(gains));
      },
    });
    fields[0].control.select();
  }

  const restore = () => ask(`Go back to the previous gains of ${loop.name}?`, "restore_gains").catch(refused);
  const [typing, previous] = [
    button("Type gains…", type, { disabled: true }),
    button("Previous gains…", restore, { disabled: true }),
  ];
  return {
    element: h("div.toolbar.gains", present, h("div.toolbar", typing, previous)),
    update(latest) {
      values = latest;
      refill(present, values.gains, () => inForce(loop, values.gains));
      offer(typing, barred(loop, values, "gains"));
      offer(previous, locked("engineer") || (!values.shown.previous && "This loop has had no other gains."));
    },
  };
}
