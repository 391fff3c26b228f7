// What is drawn over a map: the boundary, the simulations, the probability and the safe box.

const simulations = (() => {
  const unit = unpack(data.samples.unit);
  const width = data.parameters.length;
  return Array.from(unpack(data.samples.outcomes), (outcome, row) => ({
    outcome,
    robustness: data.samples.robustness[row],
    point: data.parameters.map((p, i) => fromUnit(p, unit[row * width + i])),
  }));
})();

function coordinates(point, indices) {
  const lines = indices.slice(0, 12).map((i) => plain(`${data.parameters[i].name} = ${quantityText(i, point[i])}`));
  return lines.concat(indices.length > 12 ? ["…"] : []);
}

function contour(x, y, z, level, line) {
  const contours = { coloring: "none", start: level, end: level, size: 1 };
  return { type: "contour", x, y, z, autocontour: false, contours, line: { ...line, smoothing: 0 }, hoverinfo: "skip", connectgaps: false };
}

function boundary(cut, { x, y, levels }) {
  const line = { color: data.colours.ink, width: 1.3 };
  let z = each(levels, (level) => (level === data.leftOut ? null : level));
  if (cut.y === undefined) {
    return [{ type: "scatter", mode: "lines", x, y: z[0].map((level) => level && level / 2), line, hoverinfo: "skip" }];
  }
  const holds = (test) => z.some((row) => row.some((level) => level !== null && test(level)));
  if (!holds((level) => level > 100) || !holds((level) => level <= 100)) return [];
  // Separate values have steps between them, not slopes.
  const separate = (index) => data.parameters[index].labels || data.parameters[index].whole;
  const doubled = (ticks) => ticks.flatMap((tick) => [tick - 0.499, tick + 0.499]);
  if (separate(cut.x)) [x, z] = [doubled(x), z.map((row) => row.flatMap((level) => [level, level]))];
  if (separate(cut.y)) [y, z] = [doubled(y), z.flatMap((row) => [row, row])];
  return [contour(x, y, z, 100.5, line)];
}

function marks(cut) {
  const { x, y, at } = cut;
  const held = heldBy(cut);
  const shown = y === undefined ? [x] : [x, y];
  const close = (p, a, b) => Math.abs(toUnit(p, a) - toUnit(p, b)) <= (p.labels ? 1e-4 : data.near);
  const isNear = ({ point }) => held.every((i) => close(data.parameters[i], point[i], at[i]));
  const inView = ({ point }) =>
    shown.every((i) => {
      const { cropped, limits } = data.parameters[i];
      return !cropped || (point[i] >= limits[0] && point[i] <= limits[1]);
    });
  const size = Math.max(4, Math.min(7, 150 / Math.sqrt(simulations.length)));
  return [false, true].flatMap((near) =>
    data.marks.flatMap((mark, outcome) => {
      const rows = simulations.filter((s) => s.outcome === outcome && isNear(s) === near && inView(s));
      if (!rows.length) return [];
      const describe = ({ point, robustness }) => [
        `<b>simulated: ${mark.label}</b>${near ? "" : " (far from this cut)"}`,
        ...(robustness === null ? [] : [`robustness ${robustness}`]),
        ...coordinates(point, [...shown, ...held]),
      ].join("<br>");
      return {
        type: "scatter",
        mode: "markers",
        x: rows.map((s) => s.point[x]),
        y: rows.map((s) => (y === undefined ? [108, -8, -8, 50][outcome] : s.point[y])),
        text: rows.map(describe),
        hovertemplate: "%{text}<extra></extra>",
        cliponaxis: false,
        marker: {
          symbol: mark.plotly,
          color: mark.colour + (near ? "" : "66"),
          size: (near ? size : 0.75 * size) + (outcome ? 1.5 : 0),
          line: { color: "#fff", width: near ? 0.6 : 0 },
        },
      };
    }),
  );
}

// Rings round the likeliest values of two parameters, or the density of a single one.
function density({ x, y }) {
  if (![x, y].some((i) => data.parameters[i]?.distributed)) return [];
  const line = { color: data.colours.density, width: 1.6, dash: "dot" };
  const [across, weights] = data.parameters[x].density;
  if (y === undefined) {
    const heights = weights.map((weight) => (80 * weight) / Math.max(...weights));
    return [{ type: "scatter", mode: "lines", x: across, y: heights, line, hoverinfo: "skip" }];
  }
  const [up, others] = data.parameters[y].density;
  const z = others.map((other) => weights.map((weight) => Math.log(other * weight + 1e-300)));
  const ordered = Float64Array.from(z.flat()).sort().reverse();
  return data.rings.map((share) => {
    let sum = 0;
    return contour(across, up, z, ordered.find((value) => (sum += Math.exp(value)) >= share) ?? ordered.at(-1), line);
  });
}

function nominal({ x, y }) {
  const place = [data.parameters[x].nominal, y === undefined ? 50 : data.parameters[y].nominal];
  if (place.includes(null)) return [];
  const marker = { symbol: "star", size: 15, color: "#fff", line: { color: data.colours.ink, width: 1.3 } };
  return [{ type: "scatter", mode: "markers", x: [place[0]], y: [place[1]], marker, cliponaxis: false, hovertemplate: "nominal<extra></extra>" }];
}

// The safe box, where the cut passes through it. Each parameter has a list of spans.
function safeBox(cut) {
  const { x, y, at } = cut;
  const holds = (i) => data.box[i].some(([low, high]) => at[i] >= low && at[i] <= high);
  if (!data.box || !heldBy(cut).every(holds)) return [];
  const corners = data.box[x].flatMap(([left, right]) =>
    (y === undefined ? [[0, 100]] : data.box[y]).flatMap(([low, high]) => [
      [left, low], [right, low], [right, high], [left, high], [left, low], [null, null],
    ]),
  );
  const line = { color: data.colours.box, width: 2.2, dash: "dash" };
  return [{ type: "scatter", mode: "lines", name: "safe box", x: corners.map((c) => c[0]), y: corners.map((c) => c[1]), line, hoverinfo: "skip" }];
}
