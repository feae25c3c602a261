// Cut each picture of several panels into its tiles, which a narrow screen shows one under another.
const LEAST_SCALE = 0.6; // a tile that would be smaller scrolls instead, so that its labels can be read
for (const image of document.querySelectorAll("[data-tiles]")) {
  const boxes = JSON.parse(image.dataset.tiles);
  image.style.minWidth = `${LEAST_SCALE * boxes[0][2]}px`;
  if (boxes.length < 2) continue;
  await image.decode();
  const tiles = Object.assign(document.createElement("div"), { className: "tiles", role: "img", ariaLabel: image.alt });
  for (const [left, top, width, height] of boxes) {
    const tile = Object.assign(document.createElement("canvas"), { width, height });
    tile.style.minWidth = `${LEAST_SCALE * width}px`;
    tile.getContext("2d").drawImage(image, -left, -top);
    tiles.append(tile);
  }
  image.before(tiles);
}
