// The tuning panel: edit the drafts or learn them, preview, and apply all of them or one group alone.

import { drafts, listed } from "./design.js";
import { button, h, notice, off, redraw } from "./dom.js";
import { sentence } from "./format.js";
import { gainsPanel } from "./gains.js";
import { createPlot } from "./plot.js";
import { preview } from "./preview.js";
import { planOf, review } from "./review.js";
import { command, locked, state } from "./server.js";
import { forget, unsent } from "./unsent.js";

const LEARNING_PATIENCE = 900_000; // ms
const LEARNING = "Finds the model, the noise and the load step in this loop's history, as drafts";
const INVITATION = "Preview draws the response under the new gains over the present one. It changes nothing.";

export function tuning(loop) {
  const plot = createPlot("The predicted response");
  let [now, outcome, comparison, busy] = [null, null, null, false];

  const setDrafts = (values) => command("draft", loop.name, { values });
  const report = (message) => ([outcome, comparison] = [notice("good", sentence(message)), null]);
  const ask = (plan, done = report) => review(loop, plan, `${plan.kept ? "Change" : "Retune"} ${loop.name}?`, done);
  const barred = () => locked("engineer") || (busy && "Working…");
  const action = (label, work, properties) => button(label, () => attempt(work), { ...off(barred()), ...properties });

  async function attempt(work) {
    if (busy) return;
    [busy, outcome] = [true, null];
    try {
      await work();
    } catch (error) {
      [outcome, comparison] = [refusal(error), null];
    }
    busy = false;
    await redraw();
    document.querySelector(".result")?.scrollIntoView({ block: "nearest" });
  }

  function refusal({ message, unanswered, nearest, tightest }) {
    const ease = (label, changes) => button(label, () => attempt(() => setDrafts(changes).then(showPreview)));
    const single = Object.entries(tightest ?? {}).map(([key, value]) =>
      ease(`Ease ${state.plant.keys[key].label.toLowerCase()} only`, { [key]: value }),
    );
    const offers = h("div.offer", single, nearest && ease("Use the nearest limits", nearest));
    return notice("refused", !unanswered && h("b", "Nothing was applied. "), sentence(message), offers);
  }

  const suggestion = ({ suggested, noise_exceeded, model }) =>
    notice(
      "caution",
      noise_exceeded && h("b", "The noise is more than the design allowed for. "),
      model === "changed" && h("b", "A better model has been found. "),
      `Measured: ${listed(now.units, suggested)}.`,
      h(
        "div.offer",
        action("Retune with this…", async () => ask(await planOf(loop, "retune", { values: suggested }))),
        action("Put it in the drafts", () => setDrafts(suggested)),
      ),
    );

  async function saveTyped() {
    const { take, typed } = drafts(loop, now);
    const { changes, sent } = take(typed);
    if (Object.keys(changes).length) await setDrafts(changes);
    sent();
  }

  async function showPreview() {
    await saveTyped();
    const plan = await planOf(loop, "retune");
    comparison = preview(loop, plan, plot);
    return plan;
  }

  async function applyAlone(keys) {
    const { changes, sent } = drafts(loop, now).take(keys);
    ask(await planOf(loop, "apply", { values: changes }), (message) => {
      sent();
      report(message);
    });
  }

  async function learn() {
    await saveTyped();
    report(await command("learn", loop.name, {}, LEARNING_PATIENCE));
  }

  async function revert() {
    report(await command("revert", loop.name, { shown: { draft: now.draft } }));
    forget(unsent(loop, "design"));
  }

  return (latest) => {
    const { form, keys, typed, changed } = drafts(loop, (now = latest));
    const fields = form((group) => attempt(() => applyAlone(group)));
    const invitation = loop.output && !outcome && h("div.empty", INVITATION);
    const result = h("div.result", outcome, comparison?.(now.draft, typed) ?? invitation);
    const tuningButtons = [
      h("button", off(barred()), "Preview"),
      action("Apply…", async () => ask(await showPreview()), { className: "primary" }),
    ];
    return h(
      "form.panel.tuning",
      // A loop that only measures has no gains to find, and no response to preview.
      { onsubmit: () => attempt(loop.output ? showPreview : () => applyAlone(keys)) },
      h(
        "div.scroller",
        loop.output && gainsPanel(loop, now, report),
        now.health.suggested && suggestion(now.health),
        h("div.columns", h("div.design", fields), result),
      ),
      h(
        "div.toolbar.foot",
        h("span.hint.gap", barred() || (changed && "Drafts change nothing until they are applied.")),
        loop.output && state.plant.history && action("Learn", learn, { title: barred() || LEARNING }),
        action("Revert", revert, { disabled: Boolean(barred()) || !changed }),
        loop.output ? tuningButtons : h("button.primary", { disabled: Boolean(barred()) || !changed }, "Apply…"),
      ),
    );
  };
}
