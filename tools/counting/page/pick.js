// The drawing of lines, outlines and ignored regions on the first tracks.

import { $, path, press, surface } from "./dom.js";
import { ask, drawShape, fit, loadImage } from "./shared.js";

const NEAR_PX = 12;
const HINTS = {
  line: "Drag a line across the flow; the arrow shows which way is out. Until you draw one, the proposed line stands.",
  outline: "Click round the roost's mouth, a little outside it, and then on the first corner again. Leaving it is out.",
  region: "Drag over anything that moves and is no animal. Nothing there is tracked.",
};
const canvas = $("picture");
const scene = await ask("scene");
const image = scene.image && (await loadImage(scene.image));
const drawn = [];
let [tool, pending] = ["line", null];

const scale = () => canvas.clientWidth / scene.size[0];
const place = (point) => point.map((value) => (value + 0.5) * scale());
const pixel = (event) => [event.offsetX, event.offsetY].map((value, axis) => Math.round(Math.min(Math.max(value / scale(), 0), scene.size[axis] - 1)));
const isNear = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]) * scale() < NEAR_PX;
// An outline or a region that is drawn to the picture's edge must leave no strip of it outside.
const beyondEdge = (point) => point.map((value, axis) => (value * scale() < NEAR_PX ? -1 : (scene.size[axis] - value) * scale() < NEAR_PX ? scene.size[axis] : value));
const shapes = () => (drawn.some((shape) => !shape.box) || pending?.start || pending?.corners ? drawn : [scene.proposed, ...drawn]);

function draw() {
  const { pen, width, height } = surface(canvas);
  if (image) pen.drawImage(image, 0, 0, width, height);
  Object.assign(pen, { strokeStyle: "#5fd4a077", fillStyle: "#5fd4a0" });
  for (const points of scene.paths) {
    path(pen, points.map(place));
    pen.stroke();
    pen.fillRect(...place(points.at(-1)).map((value) => value - 1.5), 3, 3);
  }
  for (const shape of [...shapes(), pending ?? []].flat()) drawShape(pen, shape, place);
}

function closeOutline() {
  if (pending?.corners?.length > 2) drawn.push({ corners: pending.corners });
  pending = null;
}

function useTool(name) {
  closeOutline();
  tool = name;
  for (const other in HINTS) press($(other), other === name);
  $("hint").textContent = HINTS[name];
  draw();
}

canvas.onpointerdown = (event) => {
  const at = pixel(event);
  canvas.setPointerCapture(event.pointerId);
  if (tool !== "outline") pending = tool === "line" ? { start: at, end: at } : { box: [...beyondEdge(at), ...beyondEdge(at)] };
  else if (pending?.corners.length > 2 && isNear(beyondEdge(at), pending.corners[0])) closeOutline();
  else (pending ??= { corners: [], isOpen: true }).corners.push(beyondEdge(at));
  draw();
};
canvas.onpointermove = (event) => {
  if (pending?.start) pending.end = pixel(event);
  if (pending?.box) pending.box.splice(2, 2, ...beyondEdge(pixel(event)));
  if (pending) draw();
};
canvas.onpointerup = () => {
  if (!pending || pending.corners) return;
  if (!isNear(pending.start ?? pending.box, pending.end ?? pending.box.slice(2))) drawn.push(pending);
  pending = null;
  draw();
};
for (const name in HINTS) $(name).onclick = () => useTool(name);
$("turn").onclick = () => {
  const line = shapes().findLast((shape) => shape.start);
  if (line) [line.start, line.end] = [line.end, line.start];
  draw();
};
$("undo").onclick = () => {
  if (pending) pending = null;
  else drawn.pop();
  draw();
};
$("count").onclick = async () => {
  closeOutline();
  const having = (key) => shapes().filter((shape) => shape[key]);
  await ask("choose", { lines: having("start"), outlines: having("corners"), regions: having("box") });
  for (const button of document.querySelectorAll("button")) button.disabled = true;
  $("hint").textContent = "Counting. You can close this page; the terminal shows the progress.";
};
addEventListener("resize", draw);
fit(canvas, scene.size, 78);
useTool("line");
