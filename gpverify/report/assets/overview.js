// A tile per pair of parameters: clear buttons over one canvas, as there can be 190 of them.

const tiled = [...new Set(data.overview.flatMap(({ pair }) => pair))].sort((a, b) => a - b);
const LEFT_OUT = [212, 215, 220];
const RAMP = [[253, 235, 214], [238, 154, 85], [140, 48, 4]];

// `share` runs from 0 to 254. None at all has a colour of its own, so that a little stands out.
function shade(share) {
  if (!share) return NONE_FAILS;
  if (share === data.leftOut) return LEFT_OUT;
  const position = (share / 254) * (RAMP.length - 1);
  const step = Math.min(Math.floor(position), RAMP.length - 2);
  return RAMP[step].map((from, i) => from + (position - step) * (RAMP[step + 1][i] - from));
}

function paintTiles(count, side, gap) {
  const size = (count - 1) * (side + gap) - gap;
  const pixels = new ImageData(size, size);
  for (const { pair: [x, y], shape: [width, height], shares } of data.overview) {
    const colours = Array.from(unpack(shares), (share) => [...shade(share), 255]);
    const corner = ((tiled.indexOf(y) - 1) * size + tiled.indexOf(x)) * (side + gap);
    for (let row = 0; row < side; row++) {
      const up = height - 1 - Math.floor((row * height) / side);
      for (let column = 0; column < side; column++) {
        const across = Math.floor((column * width) / side);
        pixels.data.set(colours[across * height + up], 4 * (corner + row * size + column));
      }
    }
  }
  const canvas = element("canvas", { width: size, height: size });
  canvas.style.gridArea = `1 / 2 / ${count} / ${count + 1}`;
  canvas.getContext("2d").putImageData(pixels, 0, 0);
  return canvas;
}

function tile({ pair: [x, y] }) {
  const button = element("button", { type: "button", value: [x, y].join() });
  button.title = `${data.parameters[x].name} across, ${data.parameters[y].name} up`;
  button.disabled = !offered.includes(x) || !offered.includes(y);
  button.style.gridArea = `${tiled.indexOf(y)} / ${tiled.indexOf(x) + 2}`;
  button.addEventListener("click", () => {
    choose({ x, y });
    byId("controls").scrollIntoView({ behavior: "smooth" });
  });
  return button;
}

function drawOverview() {
  const board = byId("overview");
  const count = tiled.length;
  const room = Math.min(760, board.parentElement.clientWidth - 130);
  const side = Math.max(14, Math.min(200, Math.floor(room / (count - 1))));
  const gap = side < 70 ? 2 : 5;
  board.style.gap = `${gap}px`;
  board.style.setProperty("--tile", `${side}px`);
  board.classList.toggle("dense", side < 70);
  const label = (place, kind, area) => {
    const index = tiled[place];
    const { name, shown: [low, high], labels } = data.parameters[index];
    const range = element("small", {}, labels?.join(", ") ?? `${valueText(index, low)} to ${quantityText(index, high)}`);
    return element("div", { className: `name ${kind}`, title: name, style: `grid-area: ${area}` }, name, range);
  };
  for (let index = 1; index < count; index++) {
    board.append(label(index, "row", `${index} / 1`), label(index - 1, "column", `${count} / ${index + 1}`));
  }
  board.append(paintTiles(count, side, gap), ...data.overview.map(tile));
  const stops = [`rgb(${NONE_FAILS}) 0 8%`, ...RAMP.map((colour, i) => `rgb(${colour}) ${8 + 46 * i}%`)];
  byId("ramp").style.background = `linear-gradient(to right, ${stops})`;
}
