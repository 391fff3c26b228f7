// The page's data, and helpers for every plot. The scripts are joined into one module.

const data = JSON.parse(document.getElementById("data").textContent);

const buffer = await new Response(
  new Blob([Uint8Array.from(atob(data.arrays), (character) => character.charCodeAt(0))])
    .stream()
    .pipeThrough(new DecompressionStream("deflate")),
).arrayBuffer();

function unpack(place) {
  return new (place.float ? Float32Array : Uint8Array)(buffer, place.start, place.length);
}

// Plotly reads tags, %{templates} and $maths$ in its labels, and shows entities as text.
function plain(text) {
  return text.replace(/[&<>%$]/g, (character) => `&#${character.charCodeAt(0)};`);
}

// Children that are strings become text nodes, so a user's name is never parsed.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const NONE_FAILS = [222, 236, 247];

const byId = (id) => document.getElementById(id);
const counted = (count) => count.toLocaleString("en");

function nearest(values, value) {
  const distances = values.map((candidate) => Math.abs(candidate - value));
  return distances.indexOf(Math.min(...distances));
}

function axis(title, options = {}) {
  return {
    title: { text: plain(title), standoff: 8, font: { size: title.length > 45 ? 11 : 14 } },
    automargin: true,
    showline: true,
    mirror: true,
    linecolor: "#9aa3b0",
    gridcolor: "#e9ecf1",
    ticks: "outside",
    tickcolor: "#9aa3b0",
    zeroline: false,
    exponentformat: "e",
    minexponent: 5,
    ...options,
  };
}

function plot(target, traces, layout) {
  const usual = {
    font: { family: getComputedStyle(document.body).fontFamily, size: 13, color: data.colours.ink },
    margin: { l: 60, r: 32, t: 28, b: 48 },
    modebar: { orientation: "v" }, // in the right margin, clear of the legend above a plot
    hovermode: "closest",
    hoverlabel: { bgcolor: "#fff", bordercolor: "#9aa3b0", font: { color: data.colours.ink } },
    showlegend: false,
  };
  // The buttons are listed, since plotly's own set has one that uploads the plot.
  const modeBarButtons = [["zoom2d", "pan2d", "resetScale2d", "toImage"]];
  const config = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtons };
  return Plotly.react(target, traces, { ...usual, ...layout }, config);
}
