// The tuning panel: edit the drafts, preview, apply or revert.

import { designForm, field, listed, shownValue } from "./design.js";
import { confirm, toast } from "./dialogs.js";
import { button, fill, h, notice, refill, row, setText } from "./dom.js";
import { cautions, figures } from "./figures.js";
import { sentence } from "./format.js";
import { gainsPanel } from "./gains.js";
import { preview } from "./preview.js";
import { TUNER_PATIENCE, command, locked, post } from "./server.js";

export function tuning(loop, plant) {
  const [outcome, suggestion, hint] = [h("div"), h("div"), h("span.hint.gap")];
  const comparison = preview(loop, plant);
  const form = designForm(loop, plant, () => comparison.outdate());
  const gains = gainsPanel(loop, plant, () => {
    comparison.clear();
    fill(outcome);
  });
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
      fill(
        outcome,
        notice(
          "refused",
          !error.unanswered && h("b", {}, "Nothing was applied. "),
          sentence(error.message),
          offers(error),
        ),
      );
    }
    busy = false;
    showButtons();
    outcome.parentElement.scrollIntoView({ block: "nearest" });
  }

  /** A button that puts `changes` in the drafts, and goes on to `next`. */
  const offer = (label, changes, next) =>
    button(
      label,
      () =>
        attempt(async () => {
          await form.save(setDrafts);
          await setDrafts(changes);
          await next();
        }),
      { disabled: Boolean(locked("engineer")) },
    );

  function offers({ nearest, tightest }) {
    const single = Object.entries(tightest ?? {}).map(([key, value]) =>
      offer(`Ease ${plant.keys[key].label.toLowerCase()} only`, { [key]: value }, showPreview),
    );
    return h("div.offer", {}, single, nearest && offer("Use the nearest limits", nearest, showPreview));
  }

  function suggest() {
    const { suggested, noise_exceeded, model } = values.health;
    if (!suggested) return null;
    return notice(
      "caution",
      noise_exceeded && h("b", {}, "The noise is more than the design allowed for. "),
      model === "changed" && h("b", {}, "A better model has been found. "),
      `Measured: ${listed(plant, values, suggested)}.`,
      h("div.offer", {}, offer("Retune with this…", suggested, apply)),
    );
  }

  async function showPreview() {
    await form.save(setDrafts);
    const answer = await post("page/preview", { loop: loop.name }, TUNER_PATIENCE);
    comparison.show(answer);
    return answer;
  }

  async function apply() {
    const answer = await showPreview();
    const [{ design }, { applied }] = [answer, values];
    const changes = Object.keys(design)
      .filter((key) => design[key] !== applied[key] && key !== "filter") // which is among the figures
      .map((key) => {
        const shown = (from) => shownValue(from[key], field(plant, values, key, from["model.kind"]).unit);
        return row(
          plant.keys[key].label + (key.startsWith("limits.") ? " limit" : ""),
          shown(applied),
          h("b", {}, shown(design)),
          "",
        );
      });
    const compared = figures(loop, plant, values, answer);
    compared.tBodies[0].prepend(...changes.map((change) => Object.assign(change, { className: "drafted" })));
    const retune = async () => {
      await command("retune", loop.name, {}, TUNER_PATIENCE);
      comparison.clear();
      if (answer.kept)
        toast("good", "The changes are in force."); // new alarm levels build this view again
      else fill(outcome, notice("good", "Accepted: the new gains are in force."));
    };
    confirm({
      title: `${answer.kept ? "Change" : "Retune"} ${loop.name}?`,
      explain: () => [
        cautions(answer),
        compared,
        h("p", {}, answer.kept ? "The gains stay as they are." : "The new gains take over at once, without a bump."),
      ],
      verb: answer.kept ? "Apply" : "Retune",
      act: () => {
        if (comparison.outdated()) throw new Error("someone has changed the drafts meanwhile. Cancel, and look again");
        attempt(retune);
      },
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

  const onsubmit = (event) => {
    event.preventDefault();
    attempt(showPreview);
  };
  return {
    element: h(
      "form.panel.tuning",
      { onsubmit },
      h(
        "div.scroller",
        {},
        gains.element,
        suggestion,
        h("div.columns", {}, form.element, h("div.result", {}, outcome, comparison.element)),
      ),
      h("div.toolbar.foot", {}, hint, Object.values(buttons)),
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
