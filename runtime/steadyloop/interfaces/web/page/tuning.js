// The tuning panel: edit the drafts or learn them, preview, and apply all of them or one group alone.

import { designForm, listed } from "./design.js";
import { button, fill, h, notice, offer, refill, setText } from "./dom.js";
import { sentence } from "./format.js";
import { gainsPanel } from "./gains.js";
import { preview } from "./preview.js";
import { planOf, review } from "./review.js";
import { command, locked } from "./server.js";

const LEARNING_PATIENCE = 900_000; // ms

export function tuning(loop, plant) {
  const [outcome, suggestion, hint] = [h("div"), h("div"), h("span.hint.gap")];
  const comparison = preview(loop, plant);
  const form = designForm(loop, plant, comparison.outdate, (keys) => attempt(() => applyAlone(keys)));
  const gains = gainsPanel(loop, plant, report);
  let values;
  let busy = false;

  const setDrafts = (changes) => command("draft", loop.name, { values: changes });

  function report(message) {
    comparison.clear();
    fill(outcome, notice("good", sentence(message)));
  }

  async function attempt(work) {
    if (busy) return;
    busy = true;
    fill(outcome);
    showButtons();
    try {
      await work();
    } catch (error) {
      comparison.clear();
      const lead = !error.unanswered && h("b", "Nothing was applied. ");
      fill(outcome, notice("refused", lead, sentence(error.message), easings(error)));
    }
    busy = false;
    showButtons();
    outcome.parentElement.scrollIntoView({ block: "nearest" });
  }

  const action = (label, work) =>
    offer(
      button(label, () => attempt(work)),
      locked("engineer"),
    );

  function easings({ nearest, tightest }) {
    const ease = (label, changes) => action(label, () => setDrafts(changes).then(showPreview));
    const single = Object.entries(tightest ?? {}).map(([key, value]) =>
      ease(`Ease ${plant.keys[key].label.toLowerCase()} only`, { [key]: value }),
    );
    return h("div.offer", single, nearest && ease("Use the nearest limits", nearest));
  }

  const ask = (plan, done = report) =>
    review(loop, plant, plan, `${plan.kept ? "Change" : "Retune"} ${loop.name}?`, done);

  function suggest() {
    const { suggested, noise_exceeded, model } = values.health;
    if (!suggested) return null;
    return notice(
      "caution",
      noise_exceeded && h("b", "The noise is more than the design allowed for. "),
      model === "changed" && h("b", "A better model has been found. "),
      `Measured: ${listed(loop, plant, suggested)}.`,
      h(
        "div.offer",
        action("Retune with this…", async () => ask(await planOf(loop, "retune", { values: suggested }))),
        action("Put it in the drafts", () => setDrafts(suggested)),
      ),
    );
  }

  async function showPreview() {
    await form.save(setDrafts);
    const plan = await planOf(loop, "retune");
    comparison.show(plan);
    return plan;
  }

  async function applyAlone(keys) {
    const { changes, sent } = form.take(keys);
    ask(await planOf(loop, "apply", { values: changes }), (message) => {
      sent();
      report(message);
    });
  }

  async function learn() {
    await form.save(setDrafts);
    report(await command("learn", loop.name, {}, LEARNING_PATIENCE));
  }

  async function revert() {
    report(await command("revert", loop.name, { shown: { draft: values.draft } }));
    form.discard();
  }

  const buttons = {
    learn: action("Learn", learn),
    revert: action("Revert", revert),
    preview: h("button", "Preview"),
    apply: Object.assign(
      action("Apply…", async () => ask(await showPreview())),
      { className: "primary" },
    ),
  };
  buttons.learn.hidden = !loop.output || !plant.history;

  function showButtons() {
    const [reason, drafted] = [locked("engineer"), form.changed()];
    for (const each of Object.values(buttons)) offer(each, reason || (busy && "Working…"));
    buttons.revert.disabled ||= !drafted;
    buttons.learn.title ||= "Finds the model, the noise and the load step in this loop's history, as drafts";
    form.element.querySelectorAll("fieldset").forEach((group) => (group.disabled = Boolean(reason)));
    setText(hint, busy ? "Working…" : reason || (drafted ? "Drafts change nothing until they are applied." : ""));
  }

  const onsubmit = (event) => {
    event.preventDefault();
    attempt(showPreview);
  };
  Object.values(buttons).forEach((each) => (each.disabled = true));
  return {
    element: h(
      "form.panel.tuning",
      { onsubmit },
      h(
        "div.scroller",
        loop.output && gains.element,
        suggestion,
        h("div.columns", form.element, h("div.result", outcome, comparison.element)),
      ),
      h("div.toolbar.foot", hint, Object.values(buttons)),
    ),
    update(latest) {
      values = latest;
      form.show(values);
      comparison.follow(values);
      gains.update(values);
      const { suggested, noise_exceeded, model } = values.health;
      refill(suggestion, [suggested, noise_exceeded, model, locked("engineer")], suggest);
      showButtons();
    },
  };
}
