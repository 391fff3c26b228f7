// The verdict and the worst requirement on one cut through the map.
// A cut is { view, x, y, at }: y is undefined for a single parameter, and `at` is a whole point.
// Probabilities are levels from 0 to 200; a level above 100 is satisfied.

const CLASSES = ["failed", "uncertain", "satisfied"];
const GLYPHS = { circle: "●", x: "✖", "triangle-up": "▲", square: "■" };
const classOf = (level) => (level > 200 - data.sure) + (level >= data.sure);

const LEVEL_TEXTS = Array.from({ length: 201 }, (_, level) => {
  const chance = level >= 199 ? "over 99.5" : level <= 1 ? "under 0.5" : `about ${level / 2}`;
  return `<b>${CLASSES[classOf(level)]}</b><br>probability of satisfaction: ${chance} %`;
});

const UNKNOWN_TEXT = "<b>unknown</b><br>the simulator gives no verdict here";

const simulations = (() => {
  const unit = unpack(data.samples.unit);
  const width = data.parameters.length;
  return Array.from(unpack(data.samples.outcomes), (outcome, row) => ({
    outcome,
    robustness: data.samples.robustness[row],
    point: data.parameters.map((p, i) => p.low + unit[row * width + i] * (p.high - p.low)),
  }));
})();

// Rows (along y) of the values that `place` holds on the cut.
function image({ view, x, y, at }, place) {
  const values = unpack(place);
  const strides = view.ticks.map((_, i) => view.ticks.slice(i + 1).reduce((n, t) => n * t.length, 1));
  const start = view.ticks.reduce(
    (sum, ticks, i) => (i === x || i === y ? sum : sum + strides[i] * nearest(ticks, at[i])),
    0,
  );
  const row = (offset) => view.ticks[x].map((_, i) => values[offset + i * strides[x]]);
  return y === undefined ? [row(start)] : view.ticks[y].map((_, j) => row(start + j * strides[y]));
}

function coordinates(point, indices) {
  const lines = indices
    .slice(0, 12)
    .map((i) => `${plain(data.parameters[i].name)} = ${valueText(i, point[i])}`);
  return lines.concat(indices.length > 12 ? ["…"] : []);
}

const heldBy = ({ x, y }) => data.ranked.filter((i) => i !== x && i !== y);

function areas(cut, z, text, colours) {
  const { view, x, y, at } = cut;
  const along = (i, key) => `${plain(data.parameters[i].name)} = %{${key}:.${data.parameters[i].figures}~g}`;
  const where = y === undefined ? [along(x, "x")] : [along(x, "x"), along(y, "y")];
  return {
    type: "heatmap",
    x: view.ticks[x],
    y: y === undefined ? [-20, 120] : view.ticks[y],
    z,
    text,
    zmin: -0.5,
    zmax: colours.length - 0.5,
    colorscale: colours.flatMap((c, i) => [[i / colours.length, c], [(i + 1) / colours.length, c]]),
    // Drawn as one image where the cells are too small to make out: far quicker than cell by cell.
    zsmooth: z.length > 300 && z[0].length > 300 ? "fast" : false,
    showscale: false,
    hovertemplate: ["%{text}", ...where, ...coordinates(at, heldBy(cut))].join("<br>") + "<extra></extra>",
  };
}

function boundary({ view, x, y }, levels) {
  const line = { color: data.colours.ink, width: 1.3 };
  if (y === undefined) {
    const chances = levels[0].map((level) => level / 2);
    return [{ type: "scatter", mode: "lines", x: view.ticks[x], y: chances, line, hoverinfo: "skip" }];
  }
  const holds = (test) => levels.some((row) => row.some(test));
  if (!holds((level) => level > 100) || !holds((level) => level <= 100)) return [];
  const contours = { coloring: "none", start: 100.5, end: 100.5, size: 1 };
  const style = { autocontour: false, contours, line: { ...line, smoothing: 0 }, hoverinfo: "skip" };
  return [{ type: "contour", x: view.ticks[x], y: view.ticks[y], z: levels, ...style }];
}

function marks(cut) {
  const { x, y, at } = cut;
  const held = heldBy(cut);
  const reach = data.parameters.map((p) => data.near * (p.high - p.low));
  const isNear = ({ point }) => held.every((i) => Math.abs(point[i] - at[i]) <= reach[i]);
  const size = Math.max(4, Math.min(7, 150 / Math.sqrt(simulations.length)));
  return [false, true].flatMap((near) =>
    data.marks.flatMap((mark, outcome) => {
      const rows = simulations.filter((s) => s.outcome === outcome && isNear(s) === near);
      if (!rows.length) return [];
      const describe = ({ point, robustness }) => [
        `<b>simulated: ${mark.label}</b>${near ? "" : " (far from this cut)"}`,
        ...(robustness === null ? [] : [`robustness ${robustness}`]),
        ...coordinates(point, y === undefined ? [x] : [x, y, ...held]),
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

function frame({ x, y }, vertical) {
  const along = (i) => {
    const { name, low, high } = data.parameters[i];
    return axis(name, { range: [low, high], showgrid: false });
  };
  return {
    xaxis: along(x),
    yaxis: y === undefined ? { ...vertical, range: [-16, 116], fixedrange: true } : along(y),
    hoverdistance: 4,
    uirevision: `${x} ${y}`, // a zoom survives a slider's move
  };
}

function drawMaps(cut) {
  const levels = image(cut, cut.view.levels);
  const each = (rows, convert) => rows.map((row) => row.map(convert));
  // Where the simulator fails, one more colour covers whatever else would be drawn.
  const unknown = cut.view.unknown && image(cut, cut.view.unknown);
  const cover = (rows, value) =>
    unknown ? rows.map((row, j) => row.map((own, i) => (unknown[j][i] ? value : own))) : rows;
  const layer = (z, text, colours) =>
    areas(cut, cover(z, colours.length), cover(text, UNKNOWN_TEXT), [...colours, data.colours.unknown]);
  const verdict = layer(
    each(levels, classOf),
    each(levels, (level) => LEVEL_TEXTS[level]),
    CLASSES.map((name) => data.colours[name]),
  );
  const chance = axis("probability (%)", { tickvals: [0, 50, 100], showgrid: false });
  const drawn = [plot("map", [verdict, ...boundary(cut, levels), ...marks(cut)], frame(cut, chance))];
  if (data.causes.length) {
    const causes = image(cut, cut.view.causes);
    const names = ["none fails", ...data.causes.map((cause) => cause.name)].map((n) => `<b>${plain(n)}</b>`);
    const colours = [`rgb(${NONE_FAILS})`, ...data.causes.map((cause) => cause.colour)];
    const traces = [layer(causes, each(causes, (code) => names[code]), colours)];
    if (cut.y !== undefined) traces.push(...boundary(cut, levels));
    drawn.push(plot("causes", traces, frame(cut, axis("", { showticklabels: false, ticks: "" }))));
  }
  return Promise.all(drawn);
}

function drawKeys() {
  const swatch = (colour, text) =>
    element("span", {}, element("i", { className: "swatch", style: `background: ${colour}` }), text);
  const glyph = (colour, sign, text) =>
    element("span", {}, element("b", { style: `color: ${colour}` }, sign), text);
  const single = data.parameters.length === 1;
  byId("map-key").append(
    swatch(data.colours.satisfied, "satisfied"),
    swatch(data.colours.uncertain, `uncertain (under ${data.sure / 2} % sure)`),
    swatch(data.colours.failed, "failed"),
    ...(data.views[0].unknown ? [swatch(data.colours.unknown, "unknown (the simulator fails)")] : []),
    glyph(data.colours.ink, "—", single ? "probability of satisfaction" : "boundary"),
    element("span", { className: "break" }),
    element("span", {}, "Simulations:"),
    ...data.marks.flatMap((mark, outcome) => {
      const count = data.samples.counts[outcome];
      return count ? glyph(mark.colour, GLYPHS[mark.plotly], `${mark.label} (${counted(count)})`) : [];
    }),
  );
  byId("causes-key")?.append(
    ...data.causes.map((cause) => swatch(cause.colour, cause.name)),
    swatch(`rgb(${NONE_FAILS})`, "none fails"),
  );
  document.querySelector(".maps").classList.toggle("line", single);
}
