// The axis pickers and sliders, and the notes on what the current cut leaves out.

const state = { x: data.axes[0], y: data.axes[1], anchor: 0, at: [...data.anchors[0].point] };
const offered = data.parameters.map((_, i) => i).filter((i) => data.views.some((v) => v.axes.includes(i)));

// The view that has the sliders for this pair. It is drawn unless a sharp one holds the very cut.
function slidingView() {
  const { x, y, anchor } = state;
  return data.views.find((v) => v.anchor === null || (v.anchor === anchor && v.axes.includes(x) && v.axes.includes(y)));
}

function currentCut() {
  const { x, y, at } = state;
  const holds = (v) => v.ticks.every((ticks, i) => (i === x || i === y ? ticks.length > 1 : ticks.length === 1 && ticks[0] === at[i]));
  const view = data.views.find((v) => v.sharp && holds(v)) ?? slidingView();
  return { view, x, y, at: view.ticks.map((ticks, i) => ticks[nearest(ticks, at[i])]) };
}

function resolutionNote({ view, x, y }) {
  const axes = y === undefined ? [x] : [x, y];
  const sizes = (count) => axes.map((i) => counted(count(i))).join(" × ");
  const coarse = (i) => view.ticks[i].length < data.parameters[i].points;
  const notes = [];
  if (axes.some((i) => data.parameters[i].continuous && view.ticks[i].length < 150)) {
    notes.push(`This view is interpolated between ${sizes((i) => view.ticks[i].length)} points, so a thinner feature may not show.`);
  } else if (axes.some((i) => !data.parameters[i].continuous && coarse(i))) {
    notes.push(
      `This view is coarser than the grid: it shows ${sizes((i) => view.ticks[i].length)} of ` +
        `${sizes((i) => data.parameters[i].points)} points, so a thinner feature may not show.`,
    );
  }
  if (heldBy({ x, y }).some((i) => view.ticks[i].length > 1 && coarse(i))) {
    notes.push("The sliders skip some grid values.");
  }
  if (notes.length) notes.push("The command “gpverify predict” answers at any point.");
  if (axes.some((i) => data.parameters[i].cropped)) notes.push("The far tails of the distributions are out of view.");
  if (!data.causesExact && byId("layer")?.value === "causes") notes.push("Borders between requirements are drawn more coarsely than the verdict.");
  if (data.parameters.length > 2 && simulations.length) {
    notes.push(
      `Solid marks are simulations within ${100 * data.near} % of this cut on every other parameter. ` +
        "Faint ones lie farther off, so they need not match the colour behind them.",
    );
  }
  if (simulations.length < data.samples.total) {
    notes.push(`${counted(simulations.length)} of ${counted(data.samples.total)} simulations are drawn.`);
  }
  return notes.join(" ");
}

function redraw() {
  const cut = currentCut();
  byId("resolution").textContent = resolutionNote(cut);
  return drawMaps(cut);
}

let waiting = false;

// A dragged slider fires faster than a large map is drawn.
function redrawSoon() {
  if (waiting) return;
  waiting = true;
  requestAnimationFrame(() => {
    waiting = false;
    redraw();
  });
}

function slider(index, ticks, value) {
  const output = element("output", {}, quantityText(index, value));
  const input = element("input", { type: "range", min: 0, max: ticks.length - 1 });
  input.value = nearest(ticks, value);
  input.addEventListener("input", () => {
    state.at[index] = ticks[input.value];
    output.textContent = quantityText(index, state.at[index]);
    byId("anchor").value = "moved";
    redrawSoon();
  });
  return element("label", {}, element("span", {}, data.parameters[index].name), input, output);
}

function showControls() {
  const cut = currentCut();
  const { at } = cut;
  const view = slidingView();
  byId("x-axis").value = state.x;
  byId("y-axis").value = state.y;
  const others = heldBy(cut);
  const home = data.anchors[state.anchor].point;
  const moved = others.some((i) => nearest(view.ticks[i], at[i]) !== nearest(view.ticks[i], home[i]));
  byId("anchor").value = moved ? "moved" : state.anchor;
  const free = others.filter((i) => view.ticks[i].length > 1);
  byId("sliders").replaceChildren(...free.map((i) => slider(i, view.ticks[i], at[i])));
  const fixed = others.filter((i) => !free.includes(i));
  const held = fixed.slice(0, 16).map((i) => `${data.parameters[i].name}\u00a0=\u00a0${quantityText(i, at[i])}`);
  if (fixed.length > held.length) held.push(`and ${fixed.length - held.length} more`);
  const limited = offered.length < data.parameters.length;
  byId("held").textContent = held.length
    ? `Held at ${held.join(", ")}. The whole grid does not fit in a page, so it holds cuts through ` +
      `chosen points${limited ? ` along the ${offered.length} most important parameters` : ""}, ` +
      "with sliders for the pairs that matter most."
    : "";
  for (const tile of document.querySelectorAll("#overview button")) {
    tile.classList.toggle("chosen", tile.value === [state.x, state.y].sort((a, b) => a - b).join());
  }
}

function choose(changes) {
  Object.assign(state, changes);
  showControls();
  return redraw();
}

function connectControls() {
  for (const [key, other] of [["x", "y"], ["y", "x"]]) {
    const picker = byId(`${key}-axis`);
    picker.append(...offered.map((i) => new Option(data.parameters[i].name, i)));
    picker.addEventListener("change", () => {
      const index = Number(picker.value);
      choose({ [key]: index, [other]: state[other] === index ? state[key] : state[other] });
    });
  }
  const picker = byId("anchor");
  picker.append(
    ...data.anchors.map((anchor, number) => new Option(anchor.label, number)),
    element("option", { value: "moved", hidden: true }, "the sliders' values"),
  );
  picker.addEventListener("change", () => {
    const anchor = Number(picker.value);
    choose({ anchor, at: [...data.anchors[anchor].point] });
  });
  showControls();
}
