// Small things that every panel uses. Text only ever enters the page as text.

export const $ = (id) => document.getElementById(id);

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** Rebuilds a list only when its content has changed, so that focus and selection survive updates. */
export function fill(parent, items, make) {
  const key = JSON.stringify(items);
  if (parent.shownItems !== key) parent.replaceChildren(...items.map(make));
  parent.shownItems = key;
}

export const pressed = (button) => button.getAttribute("aria-pressed") === "true";
export const press = (button, on) => button.setAttribute("aria-pressed", on);
export const figure = (value, digits = 0) => (value == null ? "–" : value.toFixed(digits));
export const colour = (track, alpha = 1) => `hsl(${(track * 137.5) % 360} 85% 68% / ${alpha})`;

export function clock(seconds) {
  const [h, m, s] = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map((part) => String(Math.floor(part)));
  return (h === "0" ? m : `${h}:${m.padStart(2, "0")}`) + `:${s.padStart(2, "0")}`;
}

/** A cleared context that draws in CSS pixels at the screen's own resolution. */
export function surface(canvas) {
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, Math.min(devicePixelRatio, 2)];
  const size = [Math.round(width * ratio), Math.round(height * ratio)];
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: "11px system-ui, sans-serif", lineWidth: 1, lineJoin: "round", textAlign: "left" });
  return { pen, width, height };
}

export function path(pen, points) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
}

/** A model's landmarks, from a flat array of points with `axes` numbers each. */
export function dots(pen, values = [], axes, place) {
  pen.fillStyle = "#ff78c8";
  for (let i = 0; i < values.length; i += axes) {
    const [x, y] = place([...values.subarray(i, i + axes)]);
    pen.fillRect(x - 1.5, y - 1.5, 3, 3);
  }
}

/** The nearest of `marks` ({x, y, ...}) to a click, within a fingertip. */
export function nearest(marks, event) {
  const away = (mark) => Math.hypot(mark.x - event.offsetX, mark.y - event.offsetY);
  return marks.filter((mark) => away(mark) < 60).sort((a, b) => away(a) - away(b))[0];
}

/** The wings as lists of landmark numbers from the tip inwards, and the body's two ends, by the landmarks' names. */
export function skeleton(names) {
  const find = (...wanted) => wanted.map((name) => names.indexOf(name)).filter((index) => index >= 0);
  return { wings: ["left", "right"].map((side) => find(`${side}_wingtip`, `${side}_wrist`)), body: find("head", "tail", "abdomen_tip") };
}
