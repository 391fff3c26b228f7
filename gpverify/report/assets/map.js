// The verdict on one cut through the map, and beside it the robustness or the worst requirement.
// Probabilities are levels from 0 to 200; a level above 100 is satisfied.

const CLASSES = ["failed", "uncertain", "satisfied"];
const GLYPHS = { circle: "●", x: "✖", "triangle-up": "▲", square: "■" };
const classOf = (level) => (level > 200 - data.sure) + (level >= data.sure);

const LEVEL_TEXTS = Array.from({ length: 201 }, (_, level) => {
  const chance = level >= 199 ? "over 99.5" : level <= 1 ? "under 0.5" : `about ${level / 2}`;
  return `<b>${CLASSES[classOf(level)]}</b><br>${data.swept ? "simulated" : `probability of satisfaction: ${chance} %`}`;
});

const UNKNOWN_TEXT = "<b>unknown</b><br>the simulator gives no verdict here";
const LEFT_OUT_TEXT = "<b>left out</b><br>the constraints do not hold here";

function heatmap(cut, drawn, z, text, style) {
  const { x, y, at } = cut;
  const shown = y === undefined ? [[x, "x"]] : [[x, "x"], [y, "y"]];
  // Plotly would give a listed value's position, so those go into each point's own text.
  const listed = shown.filter(([i]) => data.parameters[i].labels);
  const label = (i, j) => listed.map(([index, key]) => coordinates({ [index]: drawn[key][key === "x" ? i : j] }, [index]));
  const along = ([i, key]) =>
    `${plain(data.parameters[i].name)} = %{${key}:.${data.parameters[i].figures}~g}${plain(unitText(i))}`;
  const where = shown.filter((one) => !listed.includes(one)).map(along);
  const even = shown.every(([i]) => !data.parameters[i].log);
  return {
    type: "heatmap",
    x: drawn.x,
    y: drawn.y ?? [-20, 120],
    z,
    text: listed.length ? text.map((row, j) => row.map((own, i) => [own, ...label(i, j)].join("<br>"))) : text,
    // Drawn as one image where the cells are too small to make out: far quicker than cell by cell.
    zsmooth: even && z.length > 200 && z[0].length > 200 ? "fast" : false,
    showscale: false,
    hovertemplate: ["%{text}", ...where, ...coordinates(at, heldBy(cut))].join("<br>") + "<extra></extra>",
    ...style,
  };
}

// Where the simulator fails or the constraints do not hold, that covers whatever else would be drawn.
function covered({ levels, unknown }, rows, ifUnknown, ifLeftOut) {
  return rows.map((row, j) => row.map((own, i) => (levels[j][i] === data.leftOut ? ifLeftOut : unknown?.[j][i] ? ifUnknown : own)));
}

function areas(cut, drawn, z, text, own) {
  const colours = [...own, data.colours.unknown, data.colours.leftOut];
  return heatmap(cut, drawn, covered(drawn, z, own.length, own.length + 1), covered(drawn, text, UNKNOWN_TEXT, LEFT_OUT_TEXT), {
    zmin: -0.5,
    zmax: colours.length - 0.5,
    colorscale: colours.flatMap((c, i) => [[i / colours.length, c], [(i + 1) / colours.length, c]]),
  });
}

function frame({ x, y }, vertical) {
  return {
    xaxis: parameterAxis(x),
    yaxis: y === undefined ? { range: [-16, 116], fixedrange: true, ...vertical } : parameterAxis(y),
    hoverdistance: 4,
    uirevision: `${x} ${y}`, // a zoom survives a slider's move
  };
}

function drawCauses(cut, drawn) {
  const causes = drawn.causes.map((row, j) => row.map((code, i) => (drawn.levels[j][i] > 100 ? 0 : code)));
  const names = ["none fails", ...data.causes.map((cause) => cause.name)].map((n) => `<b>${plain(n)}</b>`);
  const colours = [`rgb(${NONE_FAILS})`, ...data.causes.map((cause) => cause.colour)];
  const traces = [areas(cut, drawn, causes, each(causes, (code) => names[code]), colours)];
  if (cut.y !== undefined) traces.push(...boundary(cut, drawn));
  return plot("beside", traces, frame(cut, axis("", { showticklabels: false, ticks: "" })));
}

function drawRobustness(cut, drawn) {
  const { span: [low, high], zero, diverges } = data.robustness;
  const decode = (code) => (code > diverges ? null : code === diverges ? low : (code > zero ? high : low) * (code / zero - 1) ** 2);
  const z = covered(drawn, each(drawn.robustness, decode), null, null);
  if (cut.y === undefined) {
    const line = (y, color) => ({ type: "scatter", mode: "lines", x: drawn.x, y, line: { color, width: 1.6 } });
    const curve = { ...line(z[0], data.colours.ink), hovertemplate: "robustness about %{y:.2~g}<extra></extra>" };
    const margin = 0.1 * (high - low || 1);
    const vertical = axis("robustness", { range: [low - margin, high + margin] });
    return plot("beside", [curve, { ...line(drawn.x.map(() => 0), data.colours.limit), hoverinfo: "skip" }], frame(cut, vertical));
  }
  const texts = Array.from({ length: 256 }, (_, code) => {
    const value = Number(decode(code)?.toPrecision(2));
    return code === diverges ? "<b>diverges</b>" : `<b>robustness ${code ? `about ${value}` : `${value} or less`}</b>`;
  });
  const middle = -low / (high - low || 1);
  const stops = [0, middle / 2, middle, (1 + middle) / 2, 1].map((stop, i) => [stop, data.colours.robustness[i]]);
  const colours = heatmap(cut, drawn, z, each(drawn.robustness, (code) => texts[Math.round(code)]), {
    zmin: low,
    zmax: high > low ? high : 1,
    colorscale: stops.slice(low ? 0 : 2, high || !low ? 5 : 3),
    showscale: true,
    hoverongaps: false,
    colorbar: { thickness: 12, outlinewidth: 0, tickformat: ".3~g", xpad: 4 },
  });
  const layout = { ...frame(cut), plot_bgcolor: data.colours.leftOut };
  return plot("beside", [colours, ...boundary(cut, drawn), ...nominal(cut)], layout);
}

function drawMaps(cut) {
  const drawn = images(cut);
  const colours = CLASSES.map((name) => data.colours[name]);
  const verdict = areas(cut, drawn, each(drawn.levels, classOf), each(drawn.levels, (level) => LEVEL_TEXTS[level]), colours);
  const over = [...boundary(cut, drawn), ...density(cut), ...safeBox(cut), ...marks(cut), ...nominal(cut)];
  const chance = axis("probability (%)", { tickvals: [0, 50, 100], showgrid: false });
  const causes = byId("layer")?.value === "causes";
  byId("causes-key").hidden = !causes;
  byId("robustness-key").hidden = causes;
  byId("rings").hidden = !density(cut).length;
  byId("box-key").hidden = !safeBox(cut).length;
  byId("nominal-key").hidden = !nominal(cut).length;
  return Promise.all([plot("map", [verdict, ...over], frame(cut, chance)), (causes ? drawCauses : drawRobustness)(cut, drawn)]);
}

function drawKeys() {
  const swatch = (colour, text) =>
    element("span", {}, element("i", { className: "swatch", style: `background: ${colour}` }), text);
  const glyph = (colour, sign, text, properties = {}) =>
    element("span", properties, element("b", { style: `color: ${colour}` }, sign), text);
  const single = data.parameters.length === 1;
  const rings = `${data.rings.map((share) => 100 * share).join(", ")} % of the probability inside`;
  const counts = data.marks.flatMap((mark, outcome) => {
    const count = data.samples.counts[outcome];
    return count ? glyph(mark.colour, GLYPHS[mark.plotly], `${mark.label} (${counted(count)})`) : [];
  });
  byId("map-key").append(
    swatch(data.colours.satisfied, "satisfied"),
    data.swept ? "" : swatch(data.colours.uncertain, `uncertain (under ${data.sure / 2} % sure)`),
    swatch(data.colours.failed, "failed"),
    data.views[0].unknown ? swatch(data.colours.unknown, "unknown (the simulator fails)") : "",
    data.constrained ? swatch(data.colours.leftOut, "left out by a constraint") : "",
    glyph(data.colours.ink, "—", single ? "probability of satisfaction" : "boundary"),
    glyph(data.colours.box, "╍", "safe ranges", { id: "box-key" }),
    glyph(data.colours.ink, "☆", "nominal", { id: "nominal-key" }),
    glyph(data.colours.density, "┈", single ? "probability density" : rings, { id: "rings" }),
    ...(counts.length ? [element("span", { className: "break" }), element("span", {}, "Simulations:"), ...counts] : []),
  );
  byId("causes-key").append(
    ...data.causes.map((cause) => swatch(cause.colour, cause.name)),
    swatch(`rgb(${NONE_FAILS})`, "none fails"),
  );
  document.querySelector(".maps").classList.toggle("line", single);
}
