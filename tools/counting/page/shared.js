// What both pages need: requests to the command that serves them, and shapes drawn on a picture.

import { $, path } from "./dom.js";

/** Shows a refusal, and then throws it, so that nothing goes on as if it had been saved. */
export async function ask(name, details = {}) {
  let answer;
  try {
    const headers = { "Content-Type": "application/json" };
    answer = await (await fetch(`api/${name}`, { method: "POST", headers, body: JSON.stringify(details) })).json();
  } catch {
    answer = { refused: "There is no connection, so that was not saved. Check that the command is still running." };
  }
  $("reply").textContent = answer.refused ?? "";
  if (answer.refused) throw new Error(answer.refused);
  return answer;
}

export async function loadImage(address) {
  const image = Object.assign(new Image(), { src: address });
  await image.decode();
  return image;
}

/** As large as the window allows, in the picture's own proportions. */
export function fit(canvas, [width, height], share) {
  Object.assign(canvas.style, { aspectRatio: `${width} / ${height}`, maxWidth: `${(share * width) / height}vh` });
}

function arrow(pen, [x, y], angle) {
  pen.save();
  pen.translate(x, y);
  pen.fillText("out", 38 * Math.cos(angle) - 10, 38 * Math.sin(angle) + 4);
  pen.rotate(angle);
  pen.fill(new Path2D("M0 -2H14V-7L24 0L14 7V2H0z"));
  pen.restore();
}

/** A line, an outline or a region. `place` takes a pixel of the picture to the canvas. */
export function drawShape(pen, shape, place) {
  Object.assign(pen, { strokeStyle: "#ffd866", fillStyle: "#ffd866", lineWidth: 1.5, font: "14px system-ui" });
  if (shape.box) {
    const [[x1, y1], [x2, y2]] = [shape.box.slice(0, 2), shape.box.slice(2)].map(place);
    Object.assign(pen, { fillStyle: "#ff8f7e55" }).fillRect(x1, y1, x2 - x1, y2 - y1);
    return;
  }
  const points = (shape.corners ?? [shape.start, shape.end]).map(place);
  path(pen, points);
  if (shape.corners && !shape.isOpen) pen.closePath();
  pen.stroke();
  if (shape.isOpen) return points.forEach(([x, y]) => pen.fillRect(x - 3, y - 3, 6, 6));
  const area = points.reduce((sum, [x, y], i) => sum + points.at(i - 1)[0] * y - x * points.at(i - 1)[1], 0);
  const edges = shape.corners ? points.map((point, i) => [points.at(i - 1), point]) : [points];
  const offCentre = ([[x1, y1], [x2, y2]]) => Math.hypot(x1 + x2 - pen.canvas.clientWidth, y1 + y2 - pen.canvas.clientHeight);
  const [[x1, y1], [x2, y2]] = edges.sort((a, b) => offCentre(a) - offCentre(b))[0];
  const share = shape.corners ? 0.5 : 0.15;
  arrow(pen, [x1 + share * (x2 - x1), y1 + share * (y2 - y1)], Math.atan2(x1 - x2, y2 - y1) + (shape.corners && area < 0 ? Math.PI : 0));
}
