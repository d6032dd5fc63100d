// Ties the page together: its state, and the controls.

import { CameraView } from "./camera.js";
import { $, element, fill, press, pressed } from "./dom.js";
import { Link } from "./link.js";
import { showAnimal, showBanners, showFigures } from "./panels.js";
import { Scene } from "./scene.js";
import { Transport } from "./transport.js";

const FIGURES_EVERY_MS = 400;
const STATES = { running: "Live", starting: "Starting", stopping: "Stopping", stopped: "Stopped", lost: "No connection" };
const NOTICES = {
  stopped: { text: "The run has stopped", remedy: "These are its last figures." },
  lost: { text: "No connection to the run", remedy: "These figures are old. Check the laptop; this page keeps trying." },
};
const HINTS = {
  line: "Drag across a picture, or use the arrow keys and Enter. The arrow on the line shows which way is out.",
  region: "Drag over a picture, or use the arrow keys and Enter. Nothing in the region will be tracked.",
};

class Page {
  views = [];
  settings = {};
  faults = [];
  state = "lost";

  opened() {
    Object.assign(this, { wantsRig: true, figuresAt: -Infinity, transport: null });
  }

  request() {
    if (this.wantsRig) return { rig: true, figures: true };
    const figures = performance.now() - this.figuresAt > FIGURES_EVERY_MS;
    const pictures = this.views.map((view) => view.frame);
    const at = (this.askedAt = this.transport?.wanted() ?? null);
    return { at, figures, pictures, mask: pressed($("mask")), poses: this.scene?.frame ?? -1, animal: this.following && this.chosen };
  }

  async update({ rig, figures, pictures = [], poses = [], animal }) {
    if (rig) this.build(rig);
    if (figures && this.rig) this.show(figures);
    this.scene?.add(poses);
    this.transport?.follow(this.askedAt === null ? (pictures[0]?.frame ?? 0) : 0);
    await Promise.all(pictures.map((picture, i) => this.views[i].show(picture)));
    if (animal && String(animal.chosen) === String(this.chosen)) {
      this.following = Boolean(animal.detail);
      await showAnimal(animal.chosen, animal.detail, this.rig);
    }
  }

  build(rig) {
    cancelAnimationFrame(this.scene?.animation);
    Object.assign(this, { rig, wantsRig: false, chosen: null, following: false });
    this.views = rig.cameras.map((camera) => new CameraView(rig, camera, this));
    this.scene = rig.cameras[0].centre ? new Scene($("scene"), rig, this) : null;
    $("cameras").replaceChildren(...this.views.map((view) => view.figure));
    if (rig.playing) this.transport ??= new Transport(rig, (paused, time_s) => link.command("pace", { paused, time_s }));
    $("reply").textContent = "";
    $("site").textContent = [rig.meta.site, rig.species].filter(Boolean).join(" · ");
    document.body.classList.toggle("flat", !this.scene);
  }

  show(figures) {
    Object.assign(this, { settings: figures.settings, faults: figures.faults, figuresAt: performance.now() });
    if (figures.calibrations > this.rig.calibrations) this.wantsRig = true;
    if (figures.calibrating) this.faults = [{ text: "Calibrating from the animals", remedy: figures.calibrating }, ...this.faults];
    this.full = figures.cameras.some((camera) => camera.level === "full");
    this.usedNames = figures.counts.map((line) => line.name);
    $("record").textContent = this.full ? "Stop full recording" : "Start full recording";
    if (!this.adjusting) $("sensitivity").value = Math.log2(this.settings["segment.sensitivity"]);
    if (!this.adjusting) $("sensitivity-now").value = this.settings["segment.sensitivity"];
    const drawn = [
      ...this.settings["count.lines"].map((line, i) => ["count.lines", i, `Remove ${line.name} (${line.camera})`]),
      ...this.settings["segment.ignore"].map((region, i) => ["segment.ignore", i, `Remove region ${i + 1} (${region.camera})`]),
    ];
    fill($("drawn"), drawn, ([key, index, text]) => {
      const [item, button] = [element("li"), element("button", text, "control")];
      button.onclick = () => this.change(key, this.settings[key].toSpliced(index, 1));
      item.append(button);
      return item;
    });
    showFigures(figures, this.rig);
    this.setState(figures.state);
  }

  setState(state) {
    this.state = document.body.dataset.state = state;
    $("state").textContent = state === "running" && this.rig.replay ? "Replay" : STATES[state];
    showBanners([NOTICES[state] ?? [], this.faults].flat());
    for (const control of document.querySelectorAll(".control")) control.disabled = state !== "running";
  }

  lost() {
    if (this.state !== "stopped") this.setState("lost");
  }

  reply({ done, refused }) {
    if (done === "note") $("note").value = "";
    this.adjusting = false;
    this.figuresAt = -Infinity;
    $("reply").textContent = refused ?? { note: "The note is in the recording.", record: "Done.", change: "Changed." }[done];
    $("reply").className = refused ? "bad" : "";
    if (refused) $("reply").scrollIntoView({ block: "nearest" });
  }

  change(key, value) {
    this.settings[key] = value;
    link.command("change", { key, value });
  }

  choose(camera, track) {
    Object.assign(this, { chosen: [camera, track], following: true });
  }

  /** An animal that has been in view for a little while, so that it has a signal and time left. */
  chooseNext() {
    const marks = this.views.flatMap((view) => view.marks).filter((mark) => !this.scene || mark.camera === "");
    const others = marks.filter((mark) => mark.track !== this.chosen?.[1]).sort((a, b) => a.track - b.track);
    const mark = others[Math.floor(0.6 * others.length)];
    if (mark) this.choose(mark.camera, mark.track);
  }

  useTool(tool) {
    this.tool = tool;
    for (const name of ["line", "region"]) press($(`draw-${name}`), tool === name);
    Object.assign($("hint"), { hidden: !tool, textContent: HINTS[tool] ?? "" });
    document.body.classList.toggle("drawing", Boolean(tool));
    this.views.forEach((view) => view.cancel());
  }

  drawn(camera, start, end) {
    if (this.tool === "line") {
      const taken = [...this.usedNames, ...this.rig.recorded_lines, ...this.settings["count.lines"].map((line) => line.name)];
      let number = 1;
      while (taken.includes(`line${number}`)) number += 1;
      this.change("count.lines", [...this.settings["count.lines"], { name: `line${number}`, camera, start, end }]);
    } else {
      this.change("segment.ignore", [...this.settings["segment.ignore"], { camera, box: [...start, ...end] }]);
    }
    this.useTool(null);
  }
}

function setNight(on) {
  press($("night"), on);
  document.documentElement.classList.toggle("night", on);
  localStorage.setItem("night", on);
}

const page = new Page();
const link = new Link(page);
const sensitivity = () => +(2 ** $("sensitivity").value).toFixed(2);

setNight(localStorage.getItem("night") === "true");
$("night").onclick = () => setNight(!pressed($("night")));
$("mask").onclick = () => press($("mask"), !pressed($("mask")));
$("next").onclick = () => page.chooseNext();
$("zoom-in").onclick = () => page.scene.turn(0, 0, 1.4);
$("zoom-out").onclick = () => page.scene.turn(0, 0, 1 / 1.4);
$("record").onclick = () => link.command("record", { on: !page.full });
for (const tool of ["line", "region"]) $(`draw-${tool}`).onclick = () => page.useTool(page.tool === tool ? null : tool);
$("sensitivity").oninput = () => {
  page.adjusting = true;
  $("sensitivity-now").value = sensitivity();
};
$("sensitivity").onchange = () => page.change("segment.sensitivity", sensitivity());
$("note-form").onsubmit = (event) => {
  event.preventDefault();
  link.command("note", { text: $("note").value });
};
addEventListener("keydown", ({ key }) => key === "Escape" && page.useTool(null));
