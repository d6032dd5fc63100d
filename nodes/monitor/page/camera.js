// One camera's picture, with its tracks, skeletons, lines and regions, and the drawing of new ones.

import { colour, dots, element, nearest, path, skeleton, surface } from "./dom.js";

const STALE_MS = 2500;
const TRAIL = 3; // pictures
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export class CameraView {
  /** `page` has tool, settings, chosen, choose(camera, track) and drawn(camera, from, to). */
  constructor(rig, camera, page) {
    Object.assign(this, { camera, page, frame: null, past: [], marks: [], came: performance.now() });
    Object.assign(this, { parts: skeleton(rig.landmarks), points: rig.landmarks.length + 1 });
    this.canvas = Object.assign(element("canvas", "", "live"), { tabIndex: 0, ariaLabel: `Picture of ${camera.name}` });
    this.canvas.style.aspectRatio = `${camera.width} / ${camera.height}`;
    this.caption = element("figcaption", camera.name);
    this.figure = element("figure");
    this.figure.append(this.canvas, this.caption);
    this.listen();
  }

  async show(picture) {
    if (picture) {
      const image = picture.image && (await createImageBitmap(picture.image));
      const follows = picture.frame > this.frame && !this.page.transport?.paused;
      this.image?.close();
      Object.assign(this, { image, picture, frame: picture.frame, came: performance.now() });
      const places = new Map(picture.track.map((track, i) => [track, [picture.xy[2 * i], picture.xy[2 * i + 1]]]));
      this.past = [...(follows ? this.past.slice(1 - TRAIL) : []), places];
      this.canvas.dataset.tracks = places.size;
      this.canvas.dataset.frame = picture.frame;
    }
    const stale = performance.now() - this.came > STALE_MS;
    this.figure.classList.toggle("stale", stale);
    this.caption.textContent = this.camera.name + (stale ? ": no new picture" : "");
    this.draw();
  }

  draw() {
    const { pen, width, height } = surface(this.canvas);
    this.scale = width / this.camera.width;
    if (this.image) pen.drawImage(this.image, 0, 0, width, height);
    if (this.picture) this.drawAnimals(pen);
    dots(pen, this.picture?.marks, 2, this.place);
    const mine = (key) => (this.page.settings[key] ?? []).filter((item) => item.camera === this.camera.name);
    for (const { box } of mine("segment.ignore")) this.drawRegion(pen, box.slice(0, 2), box.slice(2));
    for (const line of mine("count.lines")) this.drawLine(pen, line.start, line.end, line.name);
    for (const { corners } of this.page.rig.outlines.filter((outline) => outline.camera === this.camera.name)) {
      path(pen, [...corners, corners[0]].map(this.place));
      Object.assign(pen, { strokeStyle: "#ffd866" }).stroke();
    }
    if (this.page.tool && this.cursor) {
      if (this.from) this[this.page.tool === "line" ? "drawLine" : "drawRegion"](pen, this.from, this.cursor, "");
      pen.strokeStyle = "#fff";
      pen.strokeRect(...this.place(this.cursor).map((value) => value - 4), 8, 8);
    }
  }

  place = ([x, y]) => [(x + 0.5) * this.scale, (y + 0.5) * this.scale];

  /** With 3D tracks, animals carry their 3D ids, which are the same in every picture. */
  drawAnimals(pen) {
    const { posed = [], skeletons } = this.picture;
    const point = (i, k) => this.place(skeletons.subarray(2 * (i * this.points + k)));
    const in3d = posed.map((track, i) => ({ camera: "", track, x: point(i, 0)[0], y: point(i, 0)[1], row: i }));
    this.marks = [...in3d];
    for (const [track, xy] of this.past.at(-1)) {
      const [x, y] = this.place(xy);
      const twin = in3d.find((mark) => Math.hypot(mark.x - x, mark.y - y) < 6 * this.scale);
      if (!twin) this.marks.push({ camera: this.camera.name, track, x, y });
      path(pen, this.past.filter((places) => places.has(track)).map((places) => this.place(places.get(track))));
      Object.assign(pen, { strokeStyle: colour(twin?.track ?? track, 0.3) }).stroke();
    }
    for (const { camera, track, x, y, row } of this.marks) {
      const chosen = this.page.chosen?.[0] === camera && this.page.chosen[1] === track;
      pen.strokeStyle = pen.fillStyle = chosen ? "#fff" : colour(track, 0.9);
      if (row !== undefined) this.drawPose(pen, [x, y], (k) => point(row, k + 1));
      if (chosen || row === undefined) pen.stroke(new Path2D(`M${x - 9} ${y}a9 9 0 1 0 0-.01`));
      if (chosen || (this.marks.length < 50 && (camera === "" || !posed.length))) pen.fillText(track, x + 9, y - 7);
    }
  }

  /** As much as was measured: a line from tip to tip, or a thick one from head to tail, or a square. */
  drawPose(pen, centre, landmark) {
    const [left, right, body] = [...this.parts.wings, this.parts.body].map((part) => part.map(landmark));
    const known = (points) => points.length > 0 && !points.flat().some(Number.isNaN);
    const winged = known([...left, ...right]);
    if (!winged && !known(body)) return pen.fillRect(centre[0] - 2, centre[1] - 2, 4, 4);
    path(pen, winged ? [...left, centre, ...right.reverse()] : [centre, ...body]);
    Object.assign(pen, { lineWidth: winged ? 1 : 3 }).stroke();
    pen.lineWidth = 1;
  }

  drawRegion(pen, from, to) {
    const [[x1, y1], [x2, y2]] = [from, to].map(this.place);
    Object.assign(pen, { fillStyle: "#ff8f7e30", strokeStyle: "#ff8f7e" }).fillRect(x1, y1, x2 - x1, y2 - y1);
    pen.strokeRect(x1, y1, x2 - x1, y2 - y1);
  }

  /** The arrow points the way that counts as out. */
  drawLine(pen, from, to, name) {
    const [[x1, y1], [x2, y2]] = [from, to].map(this.place);
    Object.assign(pen, { strokeStyle: "#ffd866", fillStyle: "#ffd866" });
    path(pen, [[x1, y1], [x2, y2]]);
    pen.stroke();
    pen.save();
    pen.translate(x1 + (x2 - x1) * 0.2, y1 + (y2 - y1) * 0.2);
    pen.fillText(name, 16, 4);
    pen.rotate(Math.atan2(x1 - x2, y2 - y1));
    pen.fill(new Path2D("M0 -6L12 0L0 6z"));
    pen.restore();
  }

  listen() {
    const { canvas, camera } = this;
    const move = (x, y) => {
      this.cursor = [Math.min(Math.max(x, 0), camera.width - 1), Math.min(Math.max(y, 0), camera.height - 1)].map(Math.round);
      this.draw();
    };
    const follow = (event) => this.page.tool && move(event.offsetX / this.scale, event.offsetY / this.scale);
    canvas.onpointermove = follow;
    canvas.onpointerdown = (event) => {
      const mark = nearest(this.marks, event);
      if (!this.page.tool) return mark && this.page.choose(mark.camera, mark.track);
      canvas.setPointerCapture(event.pointerId);
      follow(event);
      this.from ??= this.cursor;
    };
    canvas.onpointerup = () => this.finish();
    canvas.onkeydown = (event) => {
      if (!this.page.tool || !(event.key in ARROWS || event.key === "Enter")) return;
      event.preventDefault();
      const [x, y] = this.cursor ?? [camera.width / 2, camera.height / 2];
      const [dx, dy] = ARROWS[event.key] ?? [0, 0];
      const step = event.shiftKey ? 1 : camera.width / 40;
      move(x + dx * step, y + dy * step);
      if (event.key === "Enter" && this.from) this.finish();
      else if (event.key === "Enter") this.from = this.cursor;
    };
  }

  /** A drag ends here, and so does the second of two taps. */
  finish() {
    const { from, cursor } = this;
    if (this.page.tool && from && Math.hypot(from[0] - cursor[0], from[1] - cursor[1]) * this.scale > 8) {
      this.page.drawn(this.camera.name, from, cursor);
    }
  }

  cancel() {
    this.from = this.cursor = null;
  }
}
