// The page's charts.

import { path, surface } from "./dom.js";

const DIM = "#95a1b3";
const LEFT = 38;
const BOTTOM = 16;

function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return Math.ceil(value / unit) * unit;
}

/** Bars over evenly spaced `labels`. A null is hatched: it was not observed, which is not the same as zero. */
export function bars(canvas, values, labels, colour, empty) {
  const { pen, width, height } = surface(canvas);
  pen.fillStyle = DIM;
  if (values.every((value) => value === null) || (empty && !values.some(Boolean))) {
    return pen.fillText(empty ?? "Not observed yet.", 0, height / 2);
  }
  const [most, least] = [Math.max(0, ...values), Math.min(0, ...values)];
  const [top, low] = [most || !least ? roundUp(Math.max(most, 1)) : 0, least && -roundUp(-least)];
  const y = (value) => 6 + ((top - value) / (top - low)) * (height - BOTTOM - 6);
  const step = (width - LEFT) / values.length;
  labels.forEach((label, i) => {
    pen.textAlign = i === 0 ? "left" : i === labels.length - 1 ? "right" : "center";
    pen.fillText(label, LEFT + (i * (width - LEFT)) / (labels.length - 1), height - 2);
  });
  pen.textAlign = "right";
  for (const value of [low, 0, top].filter((value) => !value || Math.abs(y(value) - y(0)) > 12)) {
    pen.fillStyle = DIM;
    pen.fillText(value, LEFT - 5, y(value) + 4);
    pen.fillStyle = "#27303e";
    pen.fillRect(LEFT, y(value), width, 1);
  }
  values.forEach((value, i) => {
    const [x, wide] = [LEFT + i * step, Math.max(step - 1, 1)];
    pen.fillStyle = value === null ? "#95a1b366" : colour;
    if (value !== null) pen.fillRect(x, y(0), wide, y(value) - y(0));
    else for (let row = y(top); row < y(low); row += 5) pen.fillRect(x, row, step, 1);
  });
}

export function trace(canvas, values, title, end, colour) {
  const { pen, width, height } = surface(canvas);
  if (!values.length) return;
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const y = (value) => height - 2 - ((value - low) / (high - low || 1)) * (height - 18);
  path(pen, Array.from(values, (value, i) => [(i * width) / Math.max(values.length - 1, 1), y(value)]));
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1.5, fillStyle: DIM }).stroke();
  pen.fillText(title, 0, 10);
  pen.textAlign = "right";
  pen.fillText(end, width, 10);
}
