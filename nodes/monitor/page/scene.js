// The 3D view: cameras, trails and posed animals, on a plain canvas.

import { colour, dots, nearest, path, skeleton, surface } from "./dom.js";

const TRAIL = 28; // poses
const PLAN_PX = 84;
const MIN_RING_PX = 3;
const QUEUE = 12; // poses that may wait to be shown
const KEYS = { ArrowLeft: [0.1, 0], ArrowRight: [-0.1, 0], ArrowUp: [0, 0.1], ArrowDown: [0, -0.1] };
const mix = (a, b, share) => a.map((value, i) => value + share * (b[i] - value));
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];

export class Scene {
  constructor(canvas, rig, page) {
    Object.assign(this, { canvas, rig, page, parts: skeleton(rig.landmarks), queue: [], trails: new Map(), marks: [] });
    const gaze = mix(rig.cameras[0].corners[0], rig.cameras[0].corners[2], 0.5);
    this.home = rig.cameras.reduce((sum, camera, i) => mix(sum, camera.centre, 1 / (i + 1)), [0, 0, 0]);
    Object.assign(this, { yaw: Math.atan2(-gaze[1], -gaze[0]) - 0.55, pitch: 0.3, zoom: 1, frame: -1, seen: 0 });
    Object.assign(this, { target: this.home, spread: 2 * rig.span_m });
    this.listen();
    this.animate();
  }

  add(poses) {
    this.queue.push(...poses);
    this.frame = poses.at(-1)?.frame ?? this.frame;
  }

  animate() {
    const due = this.queue.splice(0, Math.max(1, this.queue.length - QUEUE));
    due.forEach((poses) => this.take(poses));
    if (due.length || this.moved) this.draw();
    this.moved = false;
    this.animation = requestAnimationFrame(() => this.animate());
  }

  /** The view settles on where the animals have been. */
  take(poses) {
    const trails = new Map();
    poses.track.forEach((track, i) => {
      const xyz = [...poses.xyz.subarray(3 * i, 3 * i + 3)];
      const rate = Math.max(1 / ++this.seen, 1e-4);
      trails.set(track, [...(this.trails.get(track) ?? []).slice(1 - TRAIL), xyz]);
      this.target = mix(this.target, xyz, rate);
      if (this.seen > 1) this.spread += rate * (Math.hypot(...xyz.map((v, k) => v - this.target[k])) - this.spread);
    });
    Object.assign(this, { poses, trails });
    this.canvas.dataset.frame = poses.frame;
  }

  projector(width, height) {
    const [cy, sy, cp, sp] = [Math.cos(this.yaw), Math.sin(this.yaw), Math.cos(this.pitch), Math.sin(this.pitch)];
    const [back, right, up] = [[cy * cp, sy * cp, sp], [-sy, cy, 0], [-cy * sp, -sy * sp, cp]];
    const distance = Math.max(4.2 * this.spread, 2.5 * this.rig.span_m) / this.zoom;
    return (xyz) => {
      const offset = xyz.map((value, i) => value - this.target[i]);
      const depth = distance - dot(offset, back);
      const scale = depth > 0.02 * distance ? (0.95 * Math.max(width, height)) / depth : NaN;
      return [width / 2 + scale * dot(offset, right), height / 2 - scale * dot(offset, up), scale];
    };
  }

  draw() {
    const { pen, width, height } = surface(this.canvas);
    const project = this.projector(width, height);
    const stroke = (points, style) => {
      path(pen, points.map(project));
      Object.assign(pen, { strokeStyle: style }).stroke();
    };
    this.drawRig(pen, stroke, project);
    this.marks = [];
    this.poses?.track.forEach((track, i) => {
      const chosen = this.page.chosen?.[0] === "" && this.page.chosen[1] === track;
      const [x, y, scale] = project(this.trails.get(track).at(-1));
      this.marks.push({ track, x, y });
      stroke(this.trails.get(track), colour(track, chosen ? 0.9 : 0.3));
      this.drawErrorBar(pen, x, y, scale * this.poses.position_error_m[i], colour(track, 0.6));
      const fitted = this.poses.fitted?.indexOf(track) ?? -1;
      if (fitted >= 0) this.drawSurface(pen, project, fitted, chosen ? "#fff8" : colour(track, 0.45));
      else this.drawAnimal(pen, project, i, chosen ? "#fff" : colour(track, 0.85));
    });
    dots(pen, this.poses?.marks, 3, project);
    this.drawPlan(pen, width);
  }

  /** The whole rig from above, in a corner, as the cameras stand far outside a view that shows wings. */
  drawPlan(pen, width) {
    const middle = mix(this.home, this.target, 0.55);
    const scale = PLAN_PX / (1.3 * Math.hypot(...this.home.map((value, i) => value - this.target[i])) + 2 * this.spread);
    const place = ([x, y]) => [width - 6 - PLAN_PX / 2 + scale * (x - middle[0]), 6 + PLAN_PX / 2 - scale * (y - middle[1])];
    Object.assign(pen, { fillStyle: "#141922", strokeStyle: "#8cc4ff40" }).fillRect(width - 6 - PLAN_PX, 6, PLAN_PX, PLAN_PX);
    for (const { centre } of this.rig.cameras) {
      path(pen, [centre, this.target].map(place));
      pen.stroke();
      Object.assign(pen, { fillStyle: "#8cc4ff" }).fillRect(...place(centre).map((value) => value - 2), 4, 4);
    }
    for (const [track, trail] of this.trails) Object.assign(pen, { fillStyle: colour(track) }).fillRect(...place(trail.at(-1)), 2, 2);
  }

  /** A grid under the animals, and each camera with its line of sight, which shows where it is when out of view. */
  drawRig(pen, stroke, project) {
    const step = 2 ** Math.round(Math.log2(Math.max(this.spread, this.rig.span_m) / 2));
    const [x, y] = this.target.map((value) => Math.round(value / step) * step);
    const z = this.target[2] - 0.7 * this.spread;
    const ticks = [-4, -3, -2, -1, 0, 1, 2, 3, 4].map((tick) => tick * step);
    for (const a of ticks) {
      stroke(ticks.map((b) => [x + a, y + b, z]), "#1b2330");
      stroke(ticks.map((b) => [x + b, y + a, z]), "#1b2330");
    }
    pen.fillStyle = "#95a1b3";
    pen.fillText(`Grid ${step} m`, 8, this.canvas.clientHeight - 8);
    for (const { name, centre, corners } of this.rig.cameras) {
      const far = corners.map((ray) => centre.map((value, i) => value + 2 * this.rig.span_m * ray[i]));
      far.forEach((corner, i) => stroke([centre, corner, far[(i + 1) % 4]], "#8cc4ff"));
      stroke(ticks.map((_, i) => mix(centre, this.target, i / 9)), "#8cc4ff26");
      pen.fillText(name, ...project(centre).slice(0, 2).map((value) => value + 8));
    }
  }

  /** A ring of the position's error bar, where that is large enough to see. */
  drawErrorBar(pen, x, y, radius, style) {
    if (!(radius >= MIN_RING_PX)) return;
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    Object.assign(pen, { strokeStyle: style }).stroke();
  }

  drawSurface(pen, project, row, style) {
    const { points, triangles } = this.rig.surface;
    const place = (k) => project([...this.poses.surfaces.subarray(3 * (row * points + k), 3 * (row * points + k) + 3)]);
    pen.fillStyle = pen.strokeStyle = style;
    for (const triangle of triangles) {
      path(pen, [...triangle, triangle[0]].map(place));
      pen.fill();
      pen.stroke();
    }
  }

  drawAnimal(pen, project, row, style) {
    const count = this.rig.landmarks.length;
    const mark = (k) => [...this.poses.landmarks.subarray(3 * (row * count + k), 3 * (row * count + k) + 3)];
    const centre = [...this.poses.xyz.subarray(3 * row, 3 * row + 3)];
    const [head = centre, tail = centre] = this.parts.body.map(mark);
    const [x, y, scale] = project(centre);
    pen.fillStyle = pen.strokeStyle = style;
    if (Number.isNaN(head[0])) return pen.fillRect(x - 2, y - 2, 4, 4); // Only its position is measured.
    for (const wing of this.parts.wings) {
      const edge = wing.map(mark);
      if (!edge.length || edge.flat().some(Number.isNaN)) continue;
      const trailing = edge.at(-1).map((value, i) => value + 0.55 * (tail[i] - head[i]));
      path(pen, [...edge, mix(centre, head, 0.55), mix(centre, tail, 0.7), trailing].map(project));
      pen.fill();
    }
    path(pen, [mix(centre, head, 0.7), mix(centre, tail, 0.7)].map(project));
    Object.assign(pen, { lineWidth: 0.08 * this.rig.span_m * scale, lineCap: "round" }).stroke();
    pen.lineWidth = 1;
  }

  turn(yaw, pitch, zoom = 1) {
    this.yaw += yaw;
    this.pitch = Math.min(Math.max(this.pitch + pitch, -1.5), 1.5);
    this.zoom = Math.min(Math.max(this.zoom * zoom, 0.05), 20);
    this.moved = true;
  }

  listen() {
    const { canvas } = this;
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.grab = { x: event.clientX, y: event.clientY, travel: 0, mark: nearest(this.marks, event) };
    };
    canvas.onpointermove = ({ clientX: x, clientY: y }) => {
      if (!this.grab) return;
      this.turn((this.grab.x - x) / 150, (y - this.grab.y) / 150);
      Object.assign(this.grab, { x, y, travel: this.grab.travel + Math.hypot(x - this.grab.x, y - this.grab.y) });
    };
    canvas.onpointerup = canvas.onpointercancel = () => {
      if (this.grab?.mark && this.grab.travel < 6) this.page.choose("", this.grab.mark.track);
      this.grab = null;
    };
    canvas.onwheel = (event) => {
      if (document.activeElement !== canvas) return; // Until it is clicked, the wheel scrolls the page.
      event.preventDefault();
      this.turn(0, 0, Math.exp(-event.deltaY / 500));
    };
    canvas.onkeydown = (event) => {
      const zoom = { "+": 1.25, "=": 1.25, "-": 0.8 }[event.key];
      if (!zoom && !(event.key in KEYS)) return;
      event.preventDefault();
      this.turn(...(KEYS[event.key] ?? [0, 0]), zoom);
    };
  }
}
