// New gains beside the present ones: their values, their peaks against the limits, and their margins.

import { field } from "./design.js";
import { h, notice, row, table } from "./dom.js";
import { sentence, short, withUnit } from "./format.js";

/** The server's comparison as a table. Without a model, a side has only `gains`. */
export function figures(loop, plant, values, { design, present, proposed }) {
  const compare = (label, unit, pick, limit, name) => {
    const cell = (side) => {
      const value = side && pick(side);
      const remark = side?.broken?.includes(name) ? "broken" : side?.binding?.includes(name) && "just kept";
      return value == null
        ? "–"
        : [withUnit(short(value), unit), remark && h(`span.tag${remark === "broken" ? ".broken" : ""}`, {}, remark)];
    };
    const known = [present, proposed].some((side) => side && pick(side) != null);
    return (
      known && row(label, cell(present), h("b", {}, cell(proposed)), limit == null ? "" : withUnit(short(limit), unit))
    );
  };
  const limits = Object.keys(plant.keys)
    .filter((key) => key.startsWith("limits."))
    .map((key) => {
      const [name, { label, unit }] = [key.slice("limits.".length), field(plant, values, key)];
      const worst = name === "sensitivity" && design.uncertainty ? ", worst case" : "";
      return compare(label + worst, unit, (side) => side.peaks?.[name], design[key], name);
    });
  const margin = (name) => (side) => (side.stable ? side.margins[name] : null);
  return table(
    ["", "Present", "New", proposed.peaks ? "Limit" : ""],
    [
      compare("Kp", "", (side) => side.gains?.kp),
      compare("Ki", "1/s", (side) => side.gains?.ki),
      compare("Kd", "s", (side) => side.gains?.kd || null),
      compare("PV filter", "s", (side) => side.gains?.pv_filter || null),
      ...limits,
      compare("Gain margin", "", margin("gain")),
      compare("Phase margin", "deg", margin("phase")),
      compare("Travel at rest", `${loop.output.unit}/h`, (side) => side.travel || null),
    ],
  );
}

export const cautions = ({ present, proposed, warnings }) => [
  proposed.stable === false && notice("refused", "On the model, the new gains are unstable."),
  present?.stable === false && notice("caution", "On this model, the present gains are unstable."),
  ...warnings.map((text) => notice("caution", sentence(text))),
];
