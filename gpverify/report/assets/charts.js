// The counterexamples' traces, and the expected error along the run.

function traceRange({ span, curves, bounds }) {
  if (span) return span;
  const values = [...curves.flatMap((c) => c.values), ...bounds.map((b) => b.level)].filter((v) => v !== null);
  if (!values.length) return [-1, 1];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = 0.15 * (high - low || Math.abs(high) || 1);
  return [low - margin, high + margin];
}

const curveName = ({ rank }) => (rank ? `#${rank}` : "closest call");

function drawPanel(target, panel) {
  const range = traceRange(panel);
  const curves = panel.curves.map((curve) => ({
    type: "scatter",
    mode: "lines",
    name: curveName(curve),
    x: curve.time,
    y: curve.values,
    line: { color: data.lines[Math.max(0, data.drawn.indexOf(curve.rank))], width: 1.6, shape: panel.held ? "hv" : "linear" },
    hovertemplate: `${curveName(curve)}: %{y:.5~g} at %{x} s<extra></extra>`,
  }));
  const bounded = panel.bounds.filter((bound) => bound.level !== null);
  const limits = bounded.map(({ start, end, level, every, text }, number) => ({
    type: "scatter",
    name: text,
    mode: "lines+markers",
    x: [start, end],
    y: [level, level],
    line: { color: data.colours.limit, width: 2, dash: every ? "solid" : "dash" },
    marker: { symbol: "line-ns-open", size: 8 },
    showlegend: number < 4,
    hoverinfo: "skip",
  }));
  const shapes = panel.bounds.map(({ start, end, level, above, every }) => ({
    type: "rect",
    layer: "below",
    x0: start,
    x1: end,
    y0: level ?? range[0],
    y1: level !== null && above ? range[0] : range[1],
    fillcolor: level === null ? "#8a93a0" : data.colours.failed,
    opacity: every && level !== null ? 0.22 : 0.1,
    line: { width: 0 },
  }));
  const last = Math.max(...panel.curves.map((curve) => curve.time.at(-1)));
  return plot(target, [...curves, ...limits], {
    xaxis: axis("time (s)", { range: [0, last] }),
    yaxis: axis(panel.label, { range }),
    shapes,
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", font: { size: 12 } },
  });
}

function drawHistory() {
  const { simulations: counts, errors, target } = data.history;
  const positive = errors.filter((error) => error > 0);
  const decades = Math.log10(Math.max(...positive) / Math.min(...positive));
  // A logarithmic axis would drop an error of exactly 0.
  const logarithmic = positive.length === errors.length && decades > 1;
  const scale = logarithmic ? { type: "log", dtick: decades > 3 ? 1 : "D2", tickformat: "~g" } : { rangemode: "tozero" };
  const curve = {
    type: "scatter",
    mode: counts.length > 80 ? "lines" : "lines+markers",
    x: counts,
    y: errors,
    line: { color: data.marks[0].colour, width: 2 },
    marker: { size: 5 },
    hovertemplate: "%{y} % after %{x} simulations<extra></extra>",
  };
  const goal = {
    type: "scatter",
    mode: "lines+text",
    x: [counts[0], counts.at(-1)],
    y: [100 * target, 100 * target],
    text: ["target", ""],
    textposition: "top right",
    line: { color: data.colours.limit, width: 1.5, dash: "dash" },
    hoverinfo: "skip",
  };
  return plot("history", target ? [curve, goal] : [curve], {
    xaxis: axis("simulations"),
    yaxis: axis("expected error (%)", scale),
  });
}
