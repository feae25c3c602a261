// Draw the page's main map from the atlas that atlas.py has packed. Users' text only ever goes into text nodes.
const [UNUSED, USED, WITHHELD, SUSPECT, REJECTED] = [0, 1, 2, 3, 4];
const CODES = 254; // the byte at the top of a scale
const MISSING = 255;
const REACH = { mouse: 12, touch: 24 }; // pixels from the pointer, within which a station is picked
const MOST_ROWS = 8; // on a station's card
const MOST_ZOOM = 2000;
const ARROW_SPACING = 34; // pixels

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const middle = ([low, high]) => (low + high) / 2;
const length = ([low, high]) => high - low;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Unpacking

async function unpack(text, Type = Uint8Array) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

async function unpackPicture(text) {
  const codes = await unpack(text);
  for (let pixel = 1; pixel < codes.length; pixel++) codes[pixel] += codes[pixel - 1];
  return codes;
}

async function unpackReports({ numbers, codes, texts }) {
  const columns = {};
  const words = JSON.parse(new TextDecoder().decode(await unpack(texts)));
  for (const name in numbers) columns[name] = await unpack(numbers[name], Float32Array);
  for (const name in codes) columns[name] = Array.from(await unpack(codes[name], Int32Array), (code) => words[name][code]);
  return columns;
}

async function unpackCoast({ unit, steps, starts }) {
  const [step, startsLine] = [await unpack(steps, Int32Array), await unpack(starts)];
  const path = new Path2D();
  let [x, y] = [0, 0];
  startsLine.forEach((isStart, point) => {
    x += unit * step[point];
    y += unit * step[startsLine.length + point];
    path[isStart ? "moveTo" : "lineTo"](x, y);
  });
  return path;
}

const atlas = JSON.parse(byId("atlas").textContent);
const reports = atlas.reports && (await unpackReports(atlas.reports));
const coast = await unpackCoast(atlas.coast);
const canvas = document.querySelector(".stage > canvas");
const pen = canvas.getContext("2d");
const fieldCanvas = element("canvas");
const card = byId("card");

// The view has the drawn coordinates of its centre, and the pixels in a unit across.
const view = { x: 0, y: 0, scale: 1, width: 0, height: 0 };
const hiddenMarks = new Set();
let shown; // the sheet and the layer, with their arrays
let picked = -1; // the row of the report that is pointed at

const screenX = (x) => view.width / 2 + (x - view.x) * view.scale;
const screenY = (y) => view.height / 2 - (y - view.y) * view.scale * atlas.aspect;
const mapX = (left) => view.x + (left - view.width / 2) / view.scale;
const mapY = (top) => view.y - (top - view.height / 2) / (view.scale * atlas.aspect);
const scaleToFit = ([across, up]) => Math.min(view.width / length(across), view.height / (atlas.aspect * length(up)));

// Drawing

// Return the fractional index of a coordinate along an ascending axis, or NaN outside the domain.
function indexAlong(axis, [low, high], coordinate) {
  if (coordinate < low || coordinate > high) return NaN;
  let [below, above] = [0, axis.length - 1];
  while (above - below > 1) {
    const between = (below + above) >> 1;
    if (axis[between] > coordinate) above = between;
    else below = between;
  }
  return below + clamp((coordinate - axis[below]) / (axis[above] - axis[below]) || 0, 0, 0.9999);
}

// Interpolate a picture bilinearly. Beside a missing value, the nearest pixel is taken.
function codeAt(codes, column, row) {
  const width = atlas.across.length;
  const corner = (row | 0) * width + (column | 0);
  const right = column - (column | 0);
  const up = row - (row | 0);
  const next = corner + width < codes.length ? width : 0;
  const a = codes[corner], b = codes[corner + 1], c = codes[corner + next], d = codes[corner + next + 1];
  if (a === MISSING || b === MISSING || c === MISSING || d === MISSING) {
    return up < 0.5 ? (right < 0.5 ? a : b) : right < 0.5 ? c : d;
  }
  return (a + right * (b - a)) * (1 - up) + (c + right * (d - c)) * up;
}

const columnAt = (left) => indexAlong(atlas.across, atlas.domain[0], mapX(left));
const rowAt = (top) => indexAlong(atlas.up, atlas.domain[1], mapY(top));

function drawField(codes, colours) {
  const { width, height } = Object.assign(fieldCanvas, { width: view.width, height: view.height });
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  const rgba = colours.flatMap((colour) => [...[1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)), 255]);
  const palette = new Uint32Array(Uint8Array.from(rgba).buffer);
  const columns = Float64Array.from({ length: width }, (_, left) => columnAt(left + 0.5));
  for (let top = 0; top < height; top++) {
    const row = rowAt(top + 0.5);
    for (let left = 0; left < width && row >= 0; left++) {
      const code = columns[left] >= 0 ? codeAt(codes, columns[left], row) : MISSING;
      if (code < MISSING) pixels[top * width + left] = palette[Math.min((code * palette.length / CODES) | 0, palette.length - 1)];
    }
  }
  fieldCanvas.getContext("2d").putImageData(image, 0, 0);
  pen.drawImage(fieldCanvas, 0, 0);
}

function drawArrows(components) {
  pen.beginPath();
  for (let top = ARROW_SPACING / 2; top < view.height; top += ARROW_SPACING) {
    for (let left = ARROW_SPACING / 2; left < view.width; left += ARROW_SPACING) {
      const [column, row] = [columnAt(left), rowAt(top)];
      if (!(column >= 0 && row >= 0)) continue;
      const [u, v] = components.map((codes) => codeAt(codes, column, row));
      const [dx, dy] = [(u / CODES - 0.5) * 1.6 * ARROW_SPACING, (0.5 - v / CODES) * 1.6 * ARROW_SPACING];
      const size = Math.hypot(dx, dy);
      if (u === MISSING || size < 1) continue;
      const head = Math.min(5 / size, 0.9);
      pen.moveTo(left - dx, top - dy);
      pen.lineTo(left + dx, top + dy);
      for (const side of [-0.5, 0.5]) {
        pen.moveTo(left + dx, top + dy);
        pen.lineTo(left + dx - head * (dx + side * dy), top + dy - head * (dy - side * dx));
      }
    }
  }
  stroke("#1b1f24", 1);
}

function stroke(colour, width, path) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.stroke(...(path ? [path] : []));
}

function drawName(text, left, top) {
  const half = pen.measureText(text).width / 2 + 2;
  if (left < half || left > view.width - half || top < 8 || top > view.height - 8) return;
  pen.fillStyle = "#ffffffc0";
  pen.fillRect(left - half, top - 7, 2 * half, 14);
  pen.fillStyle = "#1b1f24";
  pen.fillText(text, left, top);
}

function tickName(value, sides) {
  const rounded = Number(value.toPrecision(8));
  if (atlas.units !== "geographic") return `${rounded}${atlas.units}`;
  const angle = Number((((rounded % 360) + 540) % 360 - 180).toFixed(6));
  return `${Math.abs(angle)}°${angle % 180 ? sides[+(angle < 0)] : ""}`;
}

// Return round coordinates within a span, which are at least so many pixels apart.
function ticks(low, high, pixelsInUnit, apart) {
  const least = apart / pixelsInUnit;
  const steps = atlas.units === "geographic" && least > 10 ? [20, 30, 60, 90, 180] : [1, 2, 5, 10].map((step) => step * 10 ** Math.floor(Math.log10(least)));
  const step = steps.find((candidate) => candidate >= least) ?? 180;
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.max(Math.floor(high / step) - first + 1, 0) }, (_, number) => (first + number) * step);
}

// Return the parallels and meridians of a turned grid, or else lines of the drawn coordinates, in pixels.
function gridLines() {
  const onScreen = (points) => points.map(([x, y]) => [screenX(x), screenY(y)]);
  if (atlas.graticule.length) return atlas.graticule.map((line) => ({ ...line, points: onScreen(line.points) }));
  const [[left, right], [bottom, top]] = [
    [mapX(0), mapX(view.width)].map((x) => clamp(x, ...atlas.domain[0])),
    [mapY(view.height), mapY(0)].map((y) => clamp(y, ...atlas.domain[1])),
  ];
  const upright = ticks(left, right, view.scale, 80).map((x) => ({
    label: tickName(x, "EW"), points: onScreen([[x, bottom], [x, top]]), place: [screenX(x), screenY(bottom) - 9],
  }));
  const level = ticks(bottom, top, view.scale * atlas.aspect, 70).map((y) => {
    const label = tickName(y, "NS");
    const place = screenY(y) < screenY(bottom) - 24 && [screenX(left) + pen.measureText(label).width / 2 + 4, screenY(y)];
    return { label, points: onScreen([[left, y], [right, y]]), place };
  });
  return [...upright, ...level];
}

function drawGridNames(lines) {
  for (const { label, points, isParallel, place } of lines) {
    const inside = points.filter(([left, top]) => left > 20 && left < view.width - 20 && top > 9 && top < view.height - 9);
    inside.sort((first, second) => (isParallel ? first[0] - second[0] : second[1] - first[1]));
    const at = place ?? inside[0];
    if (at) drawName(label, ...at);
  }
}

function drawMark(context, mark, left, top, radius, colour) {
  context.beginPath();
  if (mark === REJECTED) {
    const arm = Math.max(radius, 3.5);
    for (const side of [-arm, arm]) {
      context.moveTo(left - arm, top - side);
      context.lineTo(left + arm, top + side);
    }
    Object.assign(context, { strokeStyle: "white", lineWidth: 4 }).stroke();
    Object.assign(context, { strokeStyle: "black", lineWidth: 2 }).stroke();
    return;
  }
  if (mark === WITHHELD) {
    for (const [dx, dy] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) context.lineTo(left + 1.3 * radius * dx, top + 1.3 * radius * dy);
    context.closePath();
  } else {
    context.arc(left, top, mark === UNUSED ? Math.max(0.4 * radius, 1) : radius, 0, 2 * Math.PI);
  }
  Object.assign(context, { fillStyle: mark === UNUSED ? "#6e7781" : colour }).fill();
  if (mark === SUSPECT) Object.assign(context, { strokeStyle: "#c800c8", lineWidth: Math.min(2, radius / 2.7) }).stroke();
  else if (mark !== UNUSED && radius > 1.6) Object.assign(context, { strokeStyle: "#1b1f24", lineWidth: Math.min(radius / 4.5, 1) }).stroke();
}

// Return the sheet's reports that are in view, each with its place among the sheet's and on the screen.
function visibleDots() {
  const dots = [];
  shown.rows.forEach((row, place) => {
    const [left, top] = [screenX(reports.across[row]), screenY(reports.up[row])];
    const isInView = left > -8 && left < view.width + 8 && top > -8 && top < view.height + 8;
    if (isInView && !hiddenMarks.has(reports.mark[row])) dots.push({ row, place, left, top });
  });
  return dots;
}

// The dots shrink as they crowd, judged by how many share each square of the screen that has any.
function drawDots() {
  const dots = visibleDots();
  const places = new Set(dots.map(({ left, top }) => (left | 0) * 4096 + (top | 0)));
  const squares = new Set(dots.map(({ left, top }) => (left >> 5) * 4096 + (top >> 5)));
  const radius = clamp(8 / Math.sqrt(places.size / squares.size), 1.5, 5.5);
  // A report from another level has no colour, and must not cover one that has.
  const colourOf = (dot) => shown.layer.colours[shown.bands?.[dot.place]];
  const isBehind = (dot) => !colourOf(dot) && reports.mark[dot.row] < SUSPECT;
  for (const dot of [...dots.filter(isBehind), ...dots.filter((other) => !isBehind(other))]) {
    drawMark(pen, reports.mark[dot.row], dot.left, dot.top, radius, colourOf(dot) ?? "#8c959f");
  }
  if (picked < 0) return;
  pen.beginPath();
  pen.arc(screenX(reports.across[picked]), screenY(reports.up[picked]), radius + 5, 0, 2 * Math.PI);
  stroke("white", 4);
  stroke("black", 2);
}

function draw() {
  const ratio = devicePixelRatio;
  Object.assign(canvas, { width: Math.round(view.width * ratio), height: Math.round(view.height * ratio) });
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textAlign: "center", textBaseline: "middle", lineJoin: "round" });
  const [across, up] = atlas.domain;
  pen.save();
  pen.rect(screenX(across[0]), screenY(up[1]), length(across) * view.scale, length(up) * view.scale * atlas.aspect);
  Object.assign(pen, { fillStyle: shown.picture ? "#dde1e5" : "#f8f9fa" }).fill();
  stroke("#57606a", 2);
  pen.clip();
  if (shown.picture) drawField(shown.picture, shown.layer.colours);
  const lines = gridLines();
  pen.beginPath();
  for (const { points } of lines) points.forEach((point, number) => pen[number ? "lineTo" : "moveTo"](...point));
  stroke("#00000030", 0.7);
  const coastOnScreen = new Path2D();
  coastOnScreen.addPath(coast, new DOMMatrix([view.scale, 0, 0, -view.scale * atlas.aspect, screenX(0), screenY(0)]));
  stroke("#1b1f24", 0.8, coastOnScreen);
  if (shown.arrows) drawArrows(shown.arrows);
  pen.restore();
  drawDots();
  drawGridNames(lines);
  canvas.dataset.view = [mapX(0), mapX(view.width), mapY(view.height), mapY(0)];
  // One finger scrolls the page until the map is zoomed in.
  canvas.style.touchAction = view.scale > 1.01 * scaleToFit(atlas.frame) ? "none" : "pan-y";
}

let nextFrame;
function redraw() {
  cancelAnimationFrame(nextFrame);
  nextFrame = requestAnimationFrame(draw);
}

// Pointing at a station

const figure = (value, digits) => (Number.isFinite(value) ? String(Number(value.toPrecision(digits))).replace("-", "−") : "–");

function placeOf(row) {
  const [north, east] = [reports.latitude[row], ((reports.longitude[row] % 360) + 540) % 360 - 180];
  if (!Number.isFinite(north + east)) return "";
  return `${Math.abs(north).toFixed(2)}°${north < 0 ? "S" : "N"} ${Math.abs(east).toFixed(2)}°${east < 0 ? "W" : "E"}`;
}

function fillCard(row) {
  const isThere = (other) => ["across", "up", "station"].every((column) => reports[column][other] === reports[column][row]);
  const rows = [...shown.rows.filter(isThere)].sort((first, second) => first - second);
  const listed = rows.length > MOST_ROWS ? rows.toSorted((first, second) => reports.mark[second] - reports.mark[first]).slice(0, MOST_ROWS) : rows;
  const hasOneTime = rows.every((other) => reports.time[other] === reports.time[row]);
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const lines = rows.filter((other) => listed.includes(other)).map((other) => line("td", [
    [reports.variable[other], reports.level[other], hasOneTime ? "" : reports.time[other]].filter(Boolean).join(", "),
    `${figure(reports.value[other], 5)}\u00a0${reports.units[other].replaceAll(" ", "\u00a0")}`.trim(),
    figure(reports.fg_depar[other], 3),
    figure(reports.an_depar[other], 3),
    reports.status[other],
  ]));
  card.replaceChildren(
    element("b", {}, reports.station[row] || "No name"),
    element("p", {}, [reports.type[row], placeOf(row), hasOneTime && reports.time[row]].filter(Boolean).join(" · ")),
    element("table", {}, line("th", ["", "observed", "o\u00a0−\u00a0b", "o\u00a0−\u00a0a", "status"]), ...lines),
    element("p", {}, rows.length > MOST_ROWS ? `and ${rows.length - MOST_ROWS} more` : ""),
  );
}

function pick(row) {
  if (row === picked) return;
  picked = row;
  card.hidden = row < 0;
  redraw();
  if (row < 0) return;
  fillCard(row);
  const [left, top] = [screenX(reports.across[row]), screenY(reports.up[row])];
  const above = top - 16 - card.offsetHeight;
  card.style.left = `${clamp(left - card.offsetWidth / 2, 0, view.width - card.offsetWidth)}px`;
  card.style.top = `${above > 0 ? above : top + 16}px`;
}

function pointAt([left, top], pointerType) {
  let [nearest, least] = [-1, REACH[pointerType] ?? REACH.mouse];
  for (const dot of visibleDots()) {
    const distance = Math.hypot(dot.left - left, dot.top - top);
    if (distance <= least) [nearest, least] = [dot.row, distance];
  }
  pick(nearest);
}

function findStation() {
  const wanted = byId("find").value.trim().toLowerCase();
  const nameOf = (row) => reports.station[row].toLowerCase();
  const row = shown.rows.find((other) => nameOf(other) === wanted) ?? shown.rows.find((other) => nameOf(other).includes(wanted));
  byId("find").ariaInvalid = Boolean(wanted) && row === undefined;
  if (!wanted || row === undefined) return pick(-1);
  moveTo(reports.across[row], reports.up[row], Math.max(view.scale, 4 * scaleToFit(atlas.frame)));
  pick(row);
}

// Moving and zooming

function moveTo(x, y, scale) {
  view.scale = scale;
  view.x = clamp(x, ...atlas.domain[0]);
  view.y = clamp(y, ...atlas.domain[1]);
  pick(-1);
  redraw();
}

// Zoom about a point of the screen, which then moves to another.
function zoom(factor, [left, top] = [view.width / 2, view.height / 2], [newLeft, newTop] = [left, top]) {
  const widest = scaleToFit(atlas.domain);
  const scale = clamp(view.scale * factor, widest, MOST_ZOOM * widest);
  if (scale === widest) return moveTo(...atlas.domain.map(middle), scale);
  moveTo(mapX(left) - (newLeft - view.width / 2) / scale, mapY(top) + (newTop - view.height / 2) / (scale * atlas.aspect), scale);
}

// Show the frame, and beside it as much of the domain and as little blank as there can be.
function goHome() {
  const scale = scaleToFit(atlas.frame);
  const halves = [view.width / scale / 2, view.height / (scale * atlas.aspect) / 2];
  const centre = atlas.domain.map(([low, high], axis) =>
    2 * halves[axis] > high - low ? (low + high) / 2 : clamp(middle(atlas.frame[axis]), low + halves[axis], high - halves[axis]));
  moveTo(...centre, scale);
}

function resize() {
  const width = Math.round(canvas.getBoundingClientRect().width);
  if (width === view.width || !width) return;
  const shape = (atlas.aspect * length(atlas.frame[1])) / length(atlas.frame[0]);
  Object.assign(view, { width, height: Math.round(clamp(width * shape, 260, Math.max(0.76 * innerHeight, 300))) });
  canvas.style.height = `${view.height}px`;
  goHome();
  drawScale();
}

const pointers = new Map(); // the place of each finger or button that is down
let travelled = 0;
const placeOn = (event) => [event.offsetX, event.offsetY];
const centreOf = (places) => [0, 1].map((axis) => places.reduce((sum, place) => sum + place[axis], 0) / places.length);
const gapOf = ([first, second]) => (second ? Math.hypot(first[0] - second[0], first[1] - second[1]) || 1 : 1);

canvas.onpointerdown = (event) => {
  canvas.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, placeOn(event));
  travelled = pointers.size > 1 ? Infinity : 0;
};
canvas.onpointermove = (event) => {
  if (!pointers.has(event.pointerId)) return pointAt(placeOn(event), event.pointerType);
  const before = [...pointers.values()];
  const after = [...pointers.set(event.pointerId, placeOn(event)).values()];
  travelled += gapOf([centreOf(before), centreOf(after)]);
  if (travelled > 5) zoom(gapOf(after) / gapOf(before), centreOf(before), centreOf(after));
};
canvas.onpointerup = (event) => {
  pointers.delete(event.pointerId);
  if (travelled <= 5) pointAt(placeOn(event), event.pointerType);
};
canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
canvas.onpointerleave = (event) => void (event.pointerType === "mouse" && pick(-1));
canvas.ondblclick = (event) => zoom(2, placeOn(event));
canvas.onwheel = (event) => {
  // The wheel scrolls the page until the map is clicked. A touchpad's pinch comes as a wheel with Control.
  if (!event.ctrlKey && document.activeElement !== canvas) return;
  event.preventDefault();
  const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 3 : 1);
  zoom(2 ** clamp(-pixels / 250, -1, 1), placeOn(event));
};
canvas.onkeydown = (event) => {
  const move = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] }[event.key];
  const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
  if (event.ctrlKey || event.metaKey || !(move || factor)) return;
  event.preventDefault();
  if (move) zoom(1, [0, 0], move);
  else zoom(factor);
};
byId("in").onclick = () => zoom(2);
byId("out").onclick = () => zoom(0.5);
byId("home").onclick = goHome;
byId("find").oninput = findStation;

// Choosing what is shown

function drawScale() {
  const { colours, edges, label, title, dotsTitle } = shown.layer;
  byId("bar").replaceChildren(...colours.map((colour) => element("span")));
  colours.forEach((colour, band) => (byId("bar").children[band].style.background = colour));
  const bandWidth = byId("bar").offsetWidth / colours.length || 1;
  const step = Math.ceil((9.5 * Math.max(...edges.map((edge) => edge.length)) + 6) / bandWidth);
  const isAboutZero = edges[0] === `−${edges.at(-1)}`;
  const half = (edges.length - 1) / 2;
  const isNamed = (edge) => (isAboutZero ? Math.floor(Math.abs(edge - half)) : edge) % step === step >> 1;
  byId("ticks").replaceChildren(...edges.flatMap((text, edge) => {
    const tick = element("span", {}, text);
    tick.style.left = `${(100 * (edge + 1)) / colours.length}%`;
    return isNamed(edge) ? [tick] : [];
  }));
  byId("label").textContent = `${label}: ${title}${dotsTitle ? `. Dots: ${dotsTitle}` : ""}`;
}

function drawMarkKey({ sheet, rows }) {
  byId("marks").replaceChildren(...[USED, WITHHELD, SUSPECT, REJECTED, UNUSED].filter((mark) => sheet.counts[mark]).map((mark) => {
    const sample = element("canvas", { width: 32, height: 32 });
    sample.getContext("2d").scale(2, 2);
    drawMark(sample.getContext("2d"), mark, 8, 8, 5, "white");
    const box = element("input", { type: "checkbox", checked: !hiddenMarks.has(mark) });
    box.onchange = () => {
      hiddenMarks[box.checked ? "delete" : "add"](mark);
      redraw();
    };
    return element("label", {}, box, sample, `${atlas.markNames[mark]} ${sheet.counts[mark].toLocaleString("en")}`);
  }));
  const total = sheet.counts.reduce((sum, count) => sum + count);
  const [some, all] = [rows.length, total].map((count) => count.toLocaleString("en"));
  const hint = total ? "Point at a station for its reports and their departures from the background (o − b) and the analysis (o − a)." : "";
  byId("sampled").textContent = rows.length < total ? `The map has ${some} of ${all} reports: the worst, and others at random. ${hint}` : hint;
  byId("find").hidden = !rows.some((row) => reports.station[row]);
}

let latestChoice = 0;
async function show(sheet, title) {
  const choice = ++latestChoice;
  const layer = sheet.layers.find((candidate) => candidate.title === title) ?? sheet.layers[0];
  const unpacked = {
    sheet,
    layer,
    rows: await unpack(sheet.rows, Int32Array),
    picture: layer.picture && (await unpackPicture(layer.picture)),
    bands: layer.bands && (await unpack(layer.bands)),
    arrows: layer.arrows && (await Promise.all(layer.arrows.map(unpackPicture))),
  };
  if (choice !== latestChoice) return;
  shown = unpacked;
  const levels = atlas.sheets.filter((other) => other.name === sheet.name);
  byId("variable").value = sheet.name;
  byId("level").replaceChildren(...levels.map((other) => new Option(other.level, "", false, other === sheet)));
  byId("level").hidden = !sheet.level;
  byId("level").onchange = () => show(levels[byId("level").selectedIndex], shown.layer.title);
  const buttons = byId("layers");
  if (String(sheet.layers.map((other) => other.title)) !== String([...buttons.children].map((button) => button.textContent))) {
    buttons.replaceChildren(...sheet.layers.map((other) => element("button", { onclick: () => show(shown.sheet, other.title) }, other.title)));
  }
  for (const button of buttons.children) button.ariaPressed = button.textContent === layer.title;
  drawMarkKey(shown);
  drawScale();
  pick(-1);
  if (view.width) redraw();
}

byId("variable").append(...[...new Set(atlas.sheets.map((sheet) => sheet.name))].map((name) => new Option(name, name)));
byId("variable").onchange = () => {
  const sheets = atlas.sheets.filter((sheet) => sheet.name === byId("variable").value);
  show(sheets.find((sheet) => sheet.level === shown.sheet.level) ?? sheets.find((sheet) => sheet.isMain), shown.layer.title);
};
await show(atlas.sheets.find((sheet) => sheet.isMain));
document.querySelector("#map .still")?.remove();
document.querySelector(".viewer").hidden = false;
resize();
addEventListener("resize", resize);
