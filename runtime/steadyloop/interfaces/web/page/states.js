// What a loop really does, in words and colours, and whether that is what its mode asks for.

const [WHITE, BLACK] = ["#fff", "#000"];

export const STATES = {
  control: { label: "Control", means: "The controller has the output.", ink: "#d3d6d9", textInk: "#424a52" },
  guard: {
    label: "Guard",
    means: "The guard has taken over, to keep the PV inside its bounds.",
    ink: "#f39200",
    textInk: BLACK,
  },
  manual: { label: "Manual", means: "The operator has the output.", ink: "#1765b3", textInk: WHITE },
  test: { label: "Test", means: "A bump test moves the output.", ink: "#1765b3", textInk: WHITE },
  hold: { label: "Hold", means: "The output stays where it is during a fault.", ink: "#f2d500", textInk: BLACK },
  safe: {
    label: "Safe",
    means: "After a fault, the output goes to its safe value.",
    ink: "#cf1d1d",
    textInk: WHITE,
  },
  follow: {
    label: "Following",
    means: "The loop cannot move the output, and follows it.",
    ink: "#f39200",
    textInk: BLACK,
  },
  track: { label: "Tracking", means: "The track input has taken the output.", ink: "#1765b3", textInk: WHITE },
  stopped: { label: "Stopped", means: "The loop is not running.", ink: "#8b1a89", textInk: WHITE },
};

/** The state's entry if it is not what the mode asks for, or null. */
export const overruled = ({ mode, state }) =>
  state === (mode === "manual" ? "manual" : "control") ? null : (STATES[state] ?? null);

/** A loop that can be in cascade is normally in it: otherwise its outer loop has nothing to move. */
export const offMode = (loop, mode) => mode !== (loop.cascade ? "cascade" : "auto");

export function tint(element, state) {
  Object.assign(element.style, { background: state?.ink ?? "", color: state?.textInk ?? "" });
  return element;
}
