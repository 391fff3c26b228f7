// How each kind of parameter lies along an axis, and the cuts through the map.
// A position is a coordinate of a plot: the value itself, or a listed value's place in its list.
// A cut is { view, x, y, at }: y is undefined for a single parameter, and `at` is a whole point.

function fromUnit({ ends: [low, high], log }, unit) {
  return log ? low * (high / low) ** unit : low + unit * (high - low);
}

function toUnit({ ends: [low, high], log }, position) {
  return log ? Math.log(position / low) / Math.log(high / low) : (position - low) / (high - low);
}

function valueText(index, position) {
  const { ends: [low, high], figures, labels, log, whole } = data.parameters[index];
  if (labels) return labels[Math.round(position)];
  if (whole) return String(Math.round(position));
  return !log && Math.abs(position) < 1e-7 * (high - low) ? "0" : String(Number(position.toPrecision(figures)));
}

const unitText = (index) => (data.parameters[index].unit ? ` ${data.parameters[index].unit}` : "");
const quantityText = (index, position) => valueText(index, position) + unitText(index);

function parameterAxis(index) {
  const { title, limits, log, labels, whole, points } = data.parameters[index];
  const options = { range: log ? limits.map(Math.log10) : [...limits], type: log ? "log" : "linear", showgrid: false };
  if (labels) Object.assign(options, { tickvals: labels.map((_, i) => i), ticktext: labels.map(plain) });
  else if (whole && points < 12) options.dtick = 1;
  else if (log) Object.assign(options, { dtick: limits[1] > 300 * limits[0] ? 1 : "D2", tickformat: "~g" });
  return axis(title, options);
}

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

const heldBy = ({ x, y }) => data.ranked.filter((i) => i !== x && i !== y);
const each = (rows, convert) => rows.map((row) => row.map(convert));
const transposed = (rows) => rows[0].map((_, i) => rows.map((row) => row[i]));

// The cut's ticks and images. Continuous axes with few points are filled in, so that no blocks show.
function images(cut) {
  const { view, x, y } = cut;
  const found = { x: view.ticks[x], y: view.ticks[y] };
  const layers = ["levels", "robustness", "causes", "unknown"].filter((name) => view[name]);
  for (const name of layers) found[name] = image(cut, view[name]);
  for (const [key, index] of y === undefined ? [] : [["x", x], ["y", y]]) {
    const ticks = found[key];
    const parts = data.parameters[index].continuous ? Math.floor(240 / (ticks.length - 1)) : 1;
    if (parts < 2) continue;
    const fill = (mix) => (values) =>
      Array.from({ length: (values.length - 1) * parts + 1 }, (_, i) => {
        const left = Math.min(Math.floor(i / parts), values.length - 2);
        return mix(values[left], values[left + 1], i / parts - left);
      });
    const closest = (a, b, t) => (t < 0.5 ? a : b);
    const blend = (a, b, t) => (Math.max(a, b) >= data.robustness.diverges ? closest(a, b, t) : a + t * (b - a));
    // A point that turns out to fail takes the cause of its failing neighbour.
    const mixers = { levels: blend, robustness: blend, causes: (a, b, t) => closest(a || b, b || a, t), unknown: closest };
    found[key] = fill((a, b, t) => (data.parameters[index].log ? a * (b / a) ** t : a + t * (b - a)))(ticks);
    for (const name of layers) {
      const along = fill(mixers[name]);
      found[name] = key === "x" ? found[name].map(along) : transposed(transposed(found[name]).map(along));
    }
  }
  found.levels = each(found.levels, Math.round);
  return found;
}
