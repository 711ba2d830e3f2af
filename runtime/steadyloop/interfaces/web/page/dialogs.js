// Confirmations, the entry of a value, and the login. A refusal shows in the dialog that asked.

import { button, fill, h, notice, setText } from "./dom.js";
import { inUnits, parseNumber, sentence, short, withUnit } from "./format.js";
import { post } from "./server.js";

const LARGE_MOVE = 0.1; // of the span
const UNATTENDED = 120_000; // ms after which a dialog closes, since it hides the plant and its question grows old

let toastTimer;

export function toast(kind, text) {
  const element = fill(document.getElementById("toast"), notice(kind, sentence(text)));
  element.hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (element.hidden = true), kind === "good" ? 3000 : 8000);
}

/** Runs `act` on the operator's word. It gives the message of success, if any, or throws the refusal. */
export function confirm({ title, content, aside, verb, act }) {
  const outcome = h("div");
  const submit = h("button.primary", {}, verb);
  const cancel = button("Cancel", () => dialog.close(), { autofocus: !aside });
  const form = h(
    "form",
    {},
    h("div", {}, h("h2", {}, title), content, outcome, h("div.actions", {}, cancel, submit)),
    aside,
  );
  const dialog = h("dialog", { "aria-label": title }, form);
  const unattended = setTimeout(() => dialog.close(), UNATTENDED);
  dialog.onclose = () => {
    clearTimeout(unattended);
    dialog.remove();
  };
  form.addEventListener("input", () => fill(outcome));
  form.onsubmit = async (event) => {
    event.preventDefault();
    submit.disabled = true;
    try {
      const message = await act();
      dialog.close();
      if (message) toast("good", message);
    } catch (error) {
      if (dialog.open) fill(outcome, notice("refused", sentence(error.message)));
      else toast("refused", error.message);
    }
    submit.disabled = false;
  };
  document.body.append(dialog);
  dialog.showModal();
}

/** For a touch panel with no keyboard. */
function keypad(input) {
  const edits = {
    "⌫": (text) => text.slice(0, -1),
    "±": (text) => (text.startsWith("-") ? text.slice(1) : `-${text}`),
    C: () => "",
  };
  const press = (key) => {
    input.value = edits[key]?.(input.value) ?? input.value + key;
    input.dispatchEvent(new Event("input", { bubbles: true }));
  };
  return h(
    "div.keypad",
    {},
    [..."789456123±0.C⌫"].map((key) => button(key, () => press(key), { tabIndex: -1 })),
  );
}

/** Asks for a new value, and spells out the move before it is confirmed. `caution(value)` may give a warning. */
export function enterValue({ loop, what, present, scale, range, send, caution, proposed }) {
  const shown = (value) => inUnits(value, scale);
  const input = h("input.large", {
    autofocus: true,
    autocomplete: "off",
    inputMode: "none",
    "aria-label": `New ${what}`,
  });
  const allowed = range ? withUnit(`From ${short(range[0], 8)} to ${short(range[1], 8)}`, scale.unit) : "";
  const [hint, warning] = [h("p.hint", {}, allowed), h("div")];
  input.oninput = () => {
    let value = NaN;
    try {
      value = parseNumber(input.value, what, scale) ?? NaN;
    } catch {
      // Half-typed: the confirmation says what is wrong.
    }
    const move = value - (present ?? NaN);
    const large = Math.abs(move) > LARGE_MOVE * Math.abs(scale.range[1] - scale.range[0]);
    const change = `${move < 0 ? "down" : "up"} by ${shown(Math.abs(move))}`;
    setText(hint, move ? `${large ? "A large move" : "A move"}: ${change}` : allowed);
    hint.classList.toggle("large-move", large);
    const danger = caution?.(value);
    fill(warning, danger && notice("caution", danger));
  };
  input.value = proposed ?? "";
  input.oninput();
  confirm({
    title: `Change the ${what} of ${loop}`,
    content: [
      h("div.entry", {}, h("span", {}, `${shown(present)} →`), input, h("span", {}, scale.unit)),
      hint,
      warning,
    ],
    aside: keypad(input),
    verb: "Confirm",
    act: async () => {
      const value = parseNumber(input.value, `The ${what}`, scale);
      if (value === null) throw new Error(`enter the new ${what}`);
      return send(value, shown(value));
    },
  });
}

export function logIn() {
  const name = h("input", { autocomplete: "username", autocapitalize: "none", required: true });
  const password = h("input", { type: "password", autocomplete: "current-password", required: true });
  confirm({
    title: "Log in",
    content: [h("label.stacked", {}, "Name", name), h("label.stacked", {}, "Password", password)],
    verb: "Log in",
    act: async () => {
      const user = await post("api/login", { name: name.value.trim(), password: password.value });
      return `Logged in as ${user.name}, with the role ${user.role}`;
    },
  });
  name.focus();
}
