// The review: verdicts on crossings, and blind counts of windows. Each is saved before the page shows it.

import { $, element, press, pressed, surface } from "./dom.js";
import { Player } from "./player.js";
import { ask, fit } from "./shared.js";

const KEYS = { a: "accept", x: "reject", r: "reverse", o: "add-out", i: "add-in", u: "clear", " ": "play", ArrowLeft: "back", ArrowRight: "forward" };
const VERDICTS = { accept: "accepted", reject: "rejected", reverse: "reversed", add: "added" };
const player = new Player();
const judged = []; // in this visit, for Undo
let [night, list, chosen, from, blind] = [null, [], 0, null, null];
let saving = Promise.resolve();

const number = (value) => value.toLocaleString("en");
const about = (details = {}) => ({ line: night.line, who: $("who").value, ...details });

/** Keys that come quickly take effect in turn. */
const inTurn = (work) => () => (saving = saving.then(work).catch(() => {}));

function showFigures(figures) {
  const { measured, corrected, checked, crossings, windows, least_windows: least, estimate } = (night.figures = figures);
  const counts = (own) => `${number(own.out)} out, ${number(own.in)} in, net ${number(own.net)}`;
  let text = `Measured: ${counts(measured)}. Corrected: ${counts(corrected)}. Checked: ${number(checked)} of ${number(crossings)}.`;
  if (pressed($("audit-mode"))) text = `Windows counted: ${windows}.` + (estimate ? "" : ` An interval needs ${least}.`);
  if (estimate) text += ` From the windows: net ${number(estimate.net)}, 95% interval ${number(estimate.low)} to ${number(estimate.high)}.`;
  if (estimate?.more_to_halve) text += ` About ${estimate.more_to_halve} more windows would halve it.`;
  $("figures").textContent = text;
}

function drawTimeline(frame) {
  const { pen, width, height } = surface($("timeline"));
  const [out, back] = night.timeline;
  const [top, bottom, step] = [Math.max(...out, 1), Math.max(...back), width / out.length];
  const unit = height / (top + bottom);
  out.forEach((count, bin) => {
    Object.assign(pen, { fillStyle: `rgb(149 161 179 / ${0.08 + night.unobserved[bin] / 2})` }).fillRect(bin * step, 0, step, height);
    Object.assign(pen, { fillStyle: "#5fd4a0" }).fillRect(bin * step, (top - count) * unit, step, count * unit);
    Object.assign(pen, { fillStyle: "#ff8f7e" }).fillRect(bin * step, top * unit, step, back[bin] * unit);
  });
  const [first, stop] = night.frames;
  Object.assign(pen, { fillStyle: "#ffd866" }).fillRect(((frame - first) / (stop - first)) * width - 1, 0, 2, height);
}

function showList() {
  $("list").replaceChildren(
    ...list.map((crossing, index) => {
      const verdict = crossing.verdict ? `: ${VERDICTS[crossing.verdict]}` : "";
      const [item, button] = [element("li"), element("button", `${crossing.time}, ${crossing.direction > 0 ? "out" : "in"}${verdict}`)];
      button.append(element("small", crossing.reasons.join("; ")));
      Object.assign(button, { ariaCurrent: index === chosen, onclick: () => choose(index) });
      item.append(button);
      return item;
    }),
  );
  const current = $("list").children[chosen];
  if (current) $("list").scrollTop += current.getBoundingClientRect().top - $("list").getBoundingClientRect().top - 60;
}

function watch(frame, track) {
  drawTimeline(frame);
  return player.show(night, ask("clip", about({ frame })), track);
}

function choose(index) {
  chosen = index;
  showList();
  return list[index] && watch(list[index].frame, list[index].track);
}

/** From a frame on, or the doubtful ones if that is null. */
async function load(frame) {
  const answer = await ask("crossings", about({ frame }));
  [list, from] = [answer.crossings, frame];
  press($("doubtful"), frame === null);
  press($("in-time"), frame !== null);
  const empty = frame === null ? "Every crossing has a verdict." : "There is no later crossing.";
  $("list-note").textContent = !list.length ? empty : answer.is_sorting ? "Tracks are still being read, so later lists will know more doubts." : "";
  await choose(0);
}

async function next() {
  if (chosen + 1 < list.length) return choose(chosen + 1);
  showList();
  const later = from === null ? null : list.at(-1).frame + 1;
  if ((await ask("crossings", about({ frame: later }))).crossings.length) await load(later);
}

async function save(crossing, action, direction = 0) {
  const answer = await ask("judge", about({ action, direction, frame: crossing.frame, track: crossing.track }));
  Object.assign(crossing, { track: answer.track, verdict: action === "clear" ? "" : action });
  if (action !== "clear") judged.push(crossing);
  if (action === "clear" && crossing.track < 0) list = list.filter((other) => other !== crossing);
  showFigures(answer.figures);
}

async function judge(action) {
  const crossing = list[chosen];
  if (!crossing || chosen < 0) return;
  if (crossing.track >= 0) await save(crossing, action);
  else if (action === "reject") return save(crossing, "clear").then(() => choose(Math.min(chosen, list.length - 1)));
  else if (action === "reverse") await save(crossing, "add", -crossing.direction).then(() => (crossing.direction *= -1));
  await next();
}

async function add(direction) {
  const shown = player.frames[player.index];
  if (!shown) return;
  const crossing = { frame: shown.frame, time: shown.time, direction, reasons: [] };
  await save(crossing, "add", direction);
  list.splice(Math.max(chosen, 0), 0, crossing);
  chosen += chosen >= 0;
  showList();
}

async function undo() {
  const crossing = list[chosen]?.verdict ? list[chosen] : judged.findLast((own) => own.verdict);
  if (!crossing) return;
  await save(crossing, "clear");
  await choose(list.includes(crossing) ? list.indexOf(crossing) : Math.min(chosen, list.length - 1));
}

async function nextWindow() {
  $("window-save").disabled = true;
  const asking = ask("window", about());
  await player.show(night, asking);
  blind = (await asking).window;
  [$("window-out").value, $("window-in").value, $("window-save").disabled] = ["", 0, !blind];
  $("window-note").textContent = blind ? `This window lasts ${((blind[1] - blind[0]) / night.fps).toFixed(2)} s.` : "Every window has been counted.";
  $("window-out").focus();
}

function useMode(auditing) {
  press($("audit-mode"), auditing);
  press($("check-mode"), !auditing);
  for (const part of document.querySelectorAll(".checking")) part.hidden = auditing;
  $("auditing").hidden = !auditing;
  showFigures(night.figures);
  player.play(true);
  return auditing ? nextWindow() : load(null);
}

async function open(line) {
  night = await ask("night", { line });
  $("title").textContent = `Review of ${night.title}`;
  $("who").value ||= night.who;
  $("line").replaceChildren(...night.lines.map((name) => new Option(name, name, false, name === night.line)));
  $("line").hidden = night.lines.length < 2;
  $("ends").replaceChildren(...[night.ends[0], "green is out, red is in, grey was not observed", night.ends[1]].map((text) => element("small", text)));
  judged.length = 0;
  fit($("picture"), night.size, 64);
  drawTimeline();
  await useMode(false);
}

for (const action of ["accept", "reject", "reverse"]) $(action).onclick = inTurn(() => judge(action));
$("add-out").onclick = inTurn(() => add(1));
$("add-in").onclick = inTurn(() => add(-1));
$("clear").onclick = inTurn(undo);
$("doubtful").onclick = inTurn(() => load(null));
$("in-time").onclick = inTurn(() => load(night.frames[0]));
$("check-mode").onclick = inTurn(() => useMode(false));
$("audit-mode").onclick = inTurn(() => useMode(true));
$("line").onchange = inTurn(() => open($("line").value));
$("timeline").onclick = ({ offsetX }) => {
  const [first, stop] = night.frames;
  const frame = Math.round(first + (offsetX / $("timeline").clientWidth) * (stop - first));
  inTurn(() => load(frame).then(() => Promise.all([choose(-1), watch(frame)])))();
};
$("window-form").onsubmit = (event) => {
  event.preventDefault();
  const counts = { frame: blind[0], out: +$("window-out").value, back: +$("window-in").value };
  inTurn(() => ask("count_window", about(counts)).then(({ figures }) => nextWindow(showFigures(figures))))();
};
$("finish").onclick = inTurn(async () => {
  await ask("finish");
  player.play(false);
  for (const control of document.querySelectorAll("button, input")) control.disabled = true;
  $("figures").append(" Everything is saved. You can close this page.");
});
addEventListener("keydown", (event) => {
  if (event.target.matches("input:not([type=range]), select") || event.ctrlKey || event.metaKey || event.altKey) return;
  const button = $(KEYS[event.key] ?? KEYS[event.key.toLowerCase()]);
  const move = { ArrowDown: next, ArrowUp: () => choose(Math.max(chosen - 1, 0)) }[event.key];
  if (button?.offsetParent) button.click();
  else if (move && !$("list").closest("section").hidden) inTurn(move)();
  else return;
  event.preventDefault();
});
inTurn(open)();
