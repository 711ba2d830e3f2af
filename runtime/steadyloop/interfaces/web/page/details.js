// A loop's details: where it differs from the file, its health, and its settings as numbers.

import { refused } from "./dialogs.js";
import { button, h, offer, refill, row, table } from "./dom.js";
import { healthFigures, retuneLink, verdict } from "./health.js";
import { download, locked } from "./server.js";

const facts = (pairs) =>
  h(
    "dl",
    pairs.map(([label, text]) => [h("dt", label), h("dd", text)]),
  );

const differing = (differences) =>
  differences.length
    ? table(
        ["", "In the file", "Running"],
        differences.map(({ label, file, running }) => row(label, file, h("b", running))),
      )
    : h("p.quiet", "The loop runs as the file says.");

export function details(loop) {
  const [differences, health, settings] = [h("div"), h("div.live"), h("div")];
  const exporting = button("Export the file", () => download("api/export", "plant.yaml").catch(refused), {
    disabled: true,
  });
  const group = (title, ...content) => h("section", h("h2", title), content);
  const exported = h("span.hint", "It has the models, limits and gains that are in force, of all loops.");
  return {
    element: h(
      "section.details",
      h(
        "div",
        group("Health", health),
        group("Differences from the file", differences, h("div.toolbar", exporting, exported)),
      ),
      group("Settings", settings),
    ),
    update(values) {
      offer(exporting, locked("engineer"));
      refill(differences, values.differences, () => differing(values.differences));
      refill(settings, values.settings, () => facts(values.settings));
      refill(health, values.health, () => [
        h("p", verdict(values.health), " ", values.health.advice, " ", retuneLink(loop, values.health)),
        facts(healthFigures(loop, values.health)),
      ]);
    },
  };
}
