// A looping clip, with its line, its tracks, and a close-up of one animal.

import { $, colour, path, surface } from "./dom.js";
import { drawShape, loadImage } from "./shared.js";

const NEAR_SHARE = 0.22; // of the picture's width, that the close-up shows
const SOURCES = {
  footage: "",
  patches: " These are patches: an animal that was never detected is not in them.",
  "": " There are no pictures: the recording holds none, and its footage is not at hand.",
};

export class Player {
  frames = [];
  index = 0;
  playing = true;

  constructor() {
    $("play").onclick = () => this.play(!this.playing);
    $("back").onclick = () => this.step(-1);
    $("forward").onclick = () => this.step(1);
    $("place").oninput = () => this.step($("place").value - this.index);
    addEventListener("resize", () => this.draw());
    this.tick();
  }

  get frame() {
    return this.frames[this.index]?.frame;
  }

  /** `track` is followed in the close-up. A clip that comes after a later one was asked for is dropped. */
  async show(night, asking, track) {
    const own = (this.asking = asking);
    const clip = await asking;
    await Promise.all((clip.frames ?? []).map(async (frame) => (frame.image &&= await loadImage(frame.image))));
    if (own !== this.asking) return;
    Object.assign(this, { night, clip, track, frames: clip.frames ?? [], index: 0 });
    $("place").max = this.frames.length - 1;
    this.draw();
  }

  play(on) {
    this.playing = on;
    $("play").textContent = on ? "Pause" : "Play";
  }

  step(frames) {
    this.play(false);
    this.index = Math.min(Math.max(this.index + frames, 0), this.frames.length - 1);
    this.draw();
  }

  tick() {
    if (this.playing && this.frames.length) {
      this.index = (this.index + 1) % this.frames.length;
      this.draw();
    }
    const frames = (this.frames[this.index + 1]?.frame ?? this.frame + 8) - this.frame; // It rests at the end.
    setTimeout(() => this.tick(), frames ? (1000 * frames) / this.night.fps / $("speed").value : 100);
  }

  places(track) {
    return this.frames.map((frame) => frame.tracks?.find((row) => row[0] === track)?.slice(1));
  }

  draw() {
    const shown = this.frames[this.index];
    const [canvas, size] = [$("picture"), this.night?.size];
    if (!shown) return surface(canvas);
    this.drawPart(canvas, shown, [0, 0], size[0]);
    const places = this.places(this.track);
    const centre = places.slice(0, this.index + 1).findLast(Boolean) ?? places.find(Boolean);
    const width = NEAR_SHARE * size[0];
    const corner = centre?.map((value, axis) => Math.max(Math.min(value - width / (2 + 2 * axis), size[axis] - width / (1 + axis)), 0));
    if (centre) this.drawPart($("near"), shown, corner, width);
    else surface($("near"));
    $("place").value = this.index;
    $("caption").textContent = `${shown.time}, frame ${shown.frame}.${SOURCES[this.clip.source]}`;
    canvas.dataset.frame = shown.frame;
  }

  drawPart(canvas, shown, corner, widthPx) {
    const { pen, width, height } = surface(canvas);
    const scale = width / widthPx;
    const place = ([x, y]) => [(x + 0.5 - corner[0]) * scale, (y + 0.5 - corner[1]) * scale];
    if (shown.image) pen.drawImage(shown.image, ...place([-0.5, -0.5]), ...this.night.size.map((side) => side * scale));
    for (const shape of this.night.shapes) drawShape(pen, shape, place);
    for (const [track, ...xy] of shown.tracks ?? []) {
      const [x, y] = place(xy);
      const radius = track === this.track ? 26 : 12;
      Object.assign(pen, { strokeStyle: track === this.track ? "#fff" : colour(track, 0.6), lineWidth: track === this.track ? 2 : 1 });
      pen.stroke(new Path2D(`M${x - radius} ${y}a${radius} ${radius} 0 1 0 0-.01`));
    }
    path(pen, this.places(this.track).filter(Boolean).map(place));
    Object.assign(pen, { strokeStyle: "#ffffff55", lineWidth: 1 }).stroke();
    const [first, stop] = this.clip.window ?? [];
    if (first <= shown.frame && shown.frame < stop) Object.assign(pen, { strokeStyle: "#5fd4a0", lineWidth: 10 }).strokeRect(0, 0, width, height);
  }
}
