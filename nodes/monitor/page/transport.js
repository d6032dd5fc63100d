// A replay's pause, step and seek. The run waits meanwhile, and the pictures come straight from the recording.

import { $ } from "./dom.js";

export class Transport {
  at = null; // the frame that is shown in the place of the run's own
  reached = 0; // by the run

  /** `pace(paused, seconds)` tells the run. */
  constructor({ fps, playing }, pace) {
    Object.assign(this, { fps, pace, speed: playing.speed ?? 1, first: Math.ceil(playing.from_s * fps) });
    this.last = this.first + playing.frames - 1;
    Object.assign($("seek"), { min: this.first, max: this.last, oninput: () => this.hold(+$("seek").value) });
    $("pause").onclick = () => (this.paused ? this.play() : this.hold(this.frame));
    $("step-back").onclick = () => this.hold(this.frame - 1);
    $("step-on").onclick = () => this.hold(this.frame + 1);
    $("transport").hidden = false;
  }

  get frame() {
    return Math.floor(this.at ?? this.reached);
  }

  hold(frame) {
    if (!this.paused) this.pace(true, 0);
    Object.assign(this, { paused: true, at: Math.min(Math.max(frame, this.first), this.last) });
    this.show();
  }

  play() {
    Object.assign(this, { paused: false, playedAt: performance.now() });
    this.show();
  }

  /** The frame to ask for. After a seek backwards, the page plays the recording until it has caught up with the run. */
  wanted() {
    if (this.at !== null && !this.paused) {
      this.at += ((performance.now() - this.playedAt) / 1000) * this.fps * this.speed;
      this.playedAt = performance.now();
      if (this.at >= this.reached) {
        this.pace(false, this.at / this.fps);
        this.at = null;
      }
    }
    return this.at === null ? null : this.frame;
  }

  /** The run's own picture has got to this frame. */
  follow(frame) {
    this.reached = Math.max(this.reached, frame);
    this.show();
  }

  show() {
    $("pause").textContent = this.paused ? "Play" : "Pause";
    $("seek").value = this.frame;
    $("position").value = `${(this.frame / this.fps).toFixed(2)} s, frame ${this.frame}`;
  }
}
