// A tile per pair of parameters. Canvases, because 64 parameters make 2,016 tiles.

const RAMP = [[253, 235, 214], [238, 154, 85], [140, 48, 4]];

// `share` runs from 0 to 255. None at all has a colour of its own, so that a little stands out.
function shade(share) {
  if (!share) return NONE_FAILS;
  const position = (share / 255) * (RAMP.length - 1);
  const step = Math.min(Math.floor(position), RAMP.length - 2);
  return RAMP[step].map((from, i) => from + (position - step) * (RAMP[step + 1][i] - from));
}

function tile({ pair: [x, y], shape: [width, height], shares }) {
  const pixels = new ImageData(width, height);
  unpack(shares).forEach((share, n) => {
    const [column, row] = [Math.floor(n / height), height - 1 - (n % height)];
    pixels.data.set([...shade(share), 255], 4 * (row * width + column));
  });
  const canvas = element("canvas", { width, height });
  // The option keeps thousands of small canvases off the GPU.
  canvas.getContext("2d", { willReadFrequently: true }).putImageData(pixels, 0, 0);
  const button = element("button", { type: "button", value: [x, y].join() }, canvas);
  button.title = `${data.parameters[x].name} across, ${data.parameters[y].name} up`;
  button.disabled = !offered.includes(x) || !offered.includes(y);
  button.style.gridArea = `${y} / ${x + 2}`;
  button.addEventListener("click", () => {
    choose({ x, y });
    byId("controls").scrollIntoView({ behavior: "smooth" });
  });
  return button;
}

function drawOverview() {
  const board = byId("overview");
  const count = data.parameters.length;
  const side = Math.max(22, Math.min(200, Math.floor(760 / (count - 1))));
  board.style.setProperty("--tile", `${side}px`);
  board.classList.toggle("dense", side < 70);
  const label = (index, kind, area) => {
    const { name, low, high } = data.parameters[index];
    const range = element("small", {}, `${valueText(index, low)} to ${valueText(index, high)}`);
    return element("div", { className: `name ${kind}`, title: name, style: `grid-area: ${area}` }, name, range);
  };
  for (let index = 1; index < count; index++) {
    board.append(label(index, "row", `${index} / 1`), label(index - 1, "column", `${count} / ${index + 1}`));
  }
  board.append(...data.overview.map(tile));
  const stops = [`rgb(${NONE_FAILS}) 0 8%`, ...RAMP.map((colour, i) => `rgb(${colour}) ${8 + 46 * i}%`)];
  byId("ramp").style.background = `linear-gradient(to right, ${stops})`;
}
