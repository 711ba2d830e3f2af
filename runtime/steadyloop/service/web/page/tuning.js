// The tuning panel: edit the drafts, preview, apply or revert.

import { designForm, fieldsOf, shownValue } from "./design.js";
import { confirm } from "./dialogs.js";
import { button, fill, h, loopAddress, notice, refill, row, setText, table } from "./dom.js";
import { sentence, short } from "./format.js";
import { preview } from "./preview.js";
import { command, locked, post } from "./server.js";

const PATIENCE = 120_000; // ms for the tuner, whose first use on a small computer is slow

export function tuning(loop) {
  const [outcome, inForce, hint] = [h("div"), h("div.in-force-gains"), h("span.hint.gap")];
  const comparison = preview(loop);
  const form = designForm(loop, () => comparison.outdate());
  let values;
  let busy = false;

  const setDrafts = (changes) => command("draft", loop.name, { values: changes });

  async function attempt(work) {
    if (busy) return;
    busy = true;
    fill(outcome);
    showButtons();
    try {
      await work();
    } catch (error) {
      comparison.clear();
      fill(outcome, notice("refused", h("b", {}, "The gains are unchanged. "), sentence(error.message), offers(error)));
    }
    busy = false;
    showButtons();
    outcome.parentElement.scrollIntoView({ block: "nearest" });
  }

  function offers({ nearest, tightest }) {
    const offer = (label, limits) =>
      button(label, () =>
        attempt(async () => {
          await form.save(setDrafts);
          await setDrafts(limits);
          await showPreview();
        }),
      );
    const fields = fieldsOf(loop);
    const single = Object.entries(tightest ?? {}).map(([key, value]) =>
      offer(`Ease ${fields[key][0].toLowerCase()} only`, { [key]: value }),
    );
    return h("div.offer", {}, single, nearest && offer("Use the nearest limits", nearest));
  }

  async function showPreview() {
    await form.save(setDrafts);
    await comparison.show(await post("page/preview", { loop: loop.name }, PATIENCE));
  }

  async function apply() {
    const draft = await form.save(setDrafts);
    const fields = fieldsOf(loop, draft["model.kind"]);
    const changes = Object.keys(draft)
      .filter((key) => draft[key] !== values.applied[key])
      .map((key) =>
        row(fields[key][0], shownValue(values.applied[key]), h("b", {}, shownValue(draft[key])), fields[key][1]),
      );
    const retune = async () => {
      const message = await command("retune", loop.name, {}, PATIENCE);
      comparison.clear();
      fill(outcome, notice("good", message));
    };
    confirm({
      title: `Retune ${loop.name}?`,
      content: [
        changes.length > 0 && table(["", "In force", "New", ""], changes),
        h("p", {}, "The new gains take over at once, without a bump."),
      ],
      verb: "Retune",
      act: () => void attempt(retune),
    });
  }

  async function revert() {
    const message = await command("revert", loop.name);
    form.discard();
    comparison.clear();
    fill(outcome, notice("good", message));
  }

  const buttons = {
    revert: button("Revert", () => attempt(revert), { disabled: true }),
    preview: h("button", { disabled: true }, "Preview"),
    apply: button("Apply…", () => attempt(apply), { className: "primary", disabled: true }),
  };
  const drafted = () => form.edited() || JSON.stringify(values.draft) !== JSON.stringify(values.applied);

  function showButtons() {
    const reason = locked("engineer");
    for (const each of Object.values(buttons)) each.disabled = busy || Boolean(reason);
    buttons.revert.disabled ||= !drafted();
    form.element.querySelectorAll("fieldset").forEach((group) => (group.disabled = Boolean(reason)));
    setText(hint, busy ? "Working…" : reason || (drafted() ? "Drafts change nothing until they are applied." : ""));
  }

  function gainsInForce() {
    const { gains } = values;
    if (!gains)
      return h(
        "p",
        {},
        "This loop has no gains yet. Enter a model, or find one with a ",
        h("a", { href: loopAddress(loop.name, "bump") }, "bump test"),
        ".",
      );
    const terms = [
      ["Kp", gains.kp],
      ["Ki", gains.ki, "1/s"],
      gains.kd && ["Kd", gains.kd, "s"],
      gains.ki && ["Ti", gains.kp / gains.ki, "s"],
    ];
    return [
      h("span.quiet", {}, "Gains in force"),
      ...terms
        .filter(Boolean)
        .map(([name, value, unit]) => h("span", {}, `${name} `, h("b", {}, short(value)), unit && ` ${unit}`)),
    ];
  }

  const onsubmit = (event) => {
    event.preventDefault();
    attempt(showPreview);
  };
  return {
    element: h(
      "form.panel.tuning",
      { onsubmit },
      h("div.toolbar", {}, hint, Object.values(buttons)),
      h("div.columns", {}, form.element, h("div.result", {}, inForce, outcome, comparison.element)),
    ),
    update(latest) {
      values = latest;
      form.show(values);
      comparison.follow(values);
      refill(inForce, values.gains, gainsInForce);
      showButtons();
    },
  };
}
