// A change of the model, the gains or the alarm levels: all that it would change, and the question whether to make it.

import { field, shownValue } from "./design.js";
import { confirm } from "./dialogs.js";
import { h, notice, row, table, toast, wrapped } from "./dom.js";
import { sentence, short, withUnit } from "./format.js";
import { TUNER_PATIENCE, command, post, question, state } from "./server.js";

/** What the command `name` would put in force. Nothing changes. */
export const planOf = (loop, name, given = {}) =>
  post(`page/plan/${name}`, { loop: loop.name, ...given }, TUNER_PATIENCE);

/** The new gains beside the present ones. Without a model, a side has only `gains`. */
export function figures(loop, { design, units, present, proposed, largest_load }, above = []) {
  function compare(label, unit, pick, limit, name) {
    const cell = (side) => {
      const value = side && pick(side);
      const remark = side?.broken?.includes(name) ? "broken" : side?.binding?.includes(name) && "just kept";
      return value == null
        ? "–"
        : [withUnit(short(value), unit), remark && h(`span.tag${remark === "broken" ? ".broken" : ""}`, remark)];
    };
    const known = [present, proposed].some((side) => side && pick(side) != null);
    return (
      known && row(label, cell(present), h("b", cell(proposed)), limit == null ? "" : withUnit(short(limit), unit))
    );
  }
  const limits = Object.keys(state.plant.keys)
    .filter((key) => key.startsWith("limits."))
    .map((key) => {
      const [name, { label, unit }] = [key.slice("limits.".length), field(units, key)];
      const worst = name === "sensitivity" && proposed.worst_case ? ", worst case" : "";
      return compare(label + worst, unit, (side) => side.reached?.[name], design[key], name);
    });
  const margin = (name) => (side) => (side.stable ? side.margins[name] : null);
  return table(
    ["", "Present", "New", proposed.reached ? "Limit" : ""],
    [
      above,
      compare("Kp", "", (side) => side.gains?.kp),
      compare("Ki", "1/s", (side) => side.gains?.ki),
      compare("Kd", "s", (side) => side.gains?.kd || null),
      compare("PV filter", "s", (side) => side.gains?.pv_filter || null),
      limits,
      compare("Gain margin", "", margin("gain")),
      compare("Phase margin", "deg", margin("phase")),
      compare("Travel at rest", `${loop.output?.unit}/h`, (side) => side.travel || null),
      compare("Largest load that the guard holds", loop.output?.unit, (side) =>
        side === proposed ? largest_load : null,
      ),
    ],
  );
}

export const cautions = ({ present, proposed, warnings }) => [
  proposed.stable === false && notice("refused", "On the model, the new gains are unstable."),
  present?.stable === false && notice("caution", "On this model, the present gains are unstable."),
  warnings.map((text) => notice("caution", sentence(text))),
];

/** Shows `plan`, and on the engineer's word gives the command that it was made for. `done` takes the answer. */
export function review(loop, plan, title, done) {
  // A plan can take minutes, and its question must not come up under a press that is meant for another loop.
  if (question().loop !== loop.name) return toast("caution", `Nothing was applied to ${loop.name}, as you left it`);
  const { design, units, shown, present, proposed } = plan;
  const keys = Object.keys(design).filter((key) => design[key] !== shown.applied[key]);
  const changes = keys
    .filter((key) => key !== "filter" || !proposed.gains) // which is among the figures
    .map((key) => {
      const value = (from) => shownValue(from[key], field(units, key, from["model.kind"]).unit);
      const cells = [state.plant.keys[key].name, value(shown.applied), h("b", value(design)), ""];
      return h("tr.drafted", wrapped("td", cells));
    });
  const stay = ["kp", "ki", "kd"].every((key) => present?.gains[key] === proposed.gains?.[key]);
  const remodelled = present?.margins && keys.some((key) => key.startsWith("model."));
  const remarks = [
    !stay && !proposed.margins && notice("caution", "These gains have not been checked on a model."),
    cautions(plan),
    figures(loop, plan, changes),
    remodelled && h("p", "The model changes too. Both columns are worked out on the new one."),
    loop.output && h("p", stay ? "The gains stay as they are." : "The new gains take over at once, without a bump."),
  ];
  confirm({
    title,
    content: () => plan.unstable && h("label.insist", h("input", { type: "checkbox" }), "I insist: the model is wrong"),
    explain: () => remarks,
    verb: plan.kept ? "Apply" : "Retune",
    async act(_, [box]) {
      const insist = Boolean(plan.unstable && box.checked);
      done(await command(plan.command, loop.name, { ...plan.given, insist, shown }, TUNER_PATIENCE));
      return "The changes are in force";
    },
  });
}
