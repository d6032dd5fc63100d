// The figures, health, log and chosen animal.

import { bars, trace } from "./charts.js";
import { $, clock, colour, element, figure, fill } from "./dom.js";

const LEVELS = ["results", "patches", "full"];
const RECENT_S = 10; // over which the current rate is taken
const MEASURED = ["wings and body", "body only", "position only"];
const SIGNS = ["⋎", "━", "▪"]; // like what the pictures draw for each

function lasts(seconds) {
  if (seconds > 2 * 86400) return "days";
  return seconds > 7200 ? `${Math.round(seconds / 3600)} hours` : `${Math.round(seconds / 60)} min`;
}

function showCount(counts) {
  const title = ({ name, removed }) => name + (removed ? " (removed)" : "");
  fill($("which"), counts.map(title), (name) => element("option", name));
  $("which").hidden = counts.length < 2;
  const line = counts[Math.max($("which").selectedIndex, 0)];
  const recent = line?.per_minute.slice(-Math.ceil(RECENT_S / line.bin_s) - 1).filter((rate) => rate !== null) ?? [];
  $("count-title").textContent = line ? `Net count: ${title(line)}` : "Net count";
  $("count").textContent = line ? line.net : "–";
  $("count-detail").textContent = line ? `${line.out} out, ${line.in} in` : "Draw a line to count";
  $("rate").textContent = figure(recent.length ? recent.reduce((a, b) => a + b) / recent.length : null);
  $("rate-detail").textContent = line && !recent.length ? "Not observed" : line ? "net, just now" : "";
  const rates = line?.per_minute ?? [];
  const labels = [0, 0.5, 1].map((share) => clock(share * rates.length * line?.bin_s));
  bars($("curve"), rates, labels, "#5fd4a0", line ? null : "Draw a line to count.");
}

function showHealth({ cameras, disk, shed, latency_ms: latency }, rig) {
  const level = LEVELS[Math.min(...cameras.map((camera) => LEVELS.indexOf(camera.level)))];
  const free = disk.free_mb == null ? "" : `${figure(disk.free_mb / 1000)} GB free`;
  $("level").textContent = disk.failing ? "Not saving" : level[0].toUpperCase() + level.slice(1);
  $("disk").textContent = free + (disk.left_s ? `, lasts ${lasts(disk.left_s)}` : "");
  $("recording").classList.toggle("bad", Boolean(disk.failing || (disk.left_s && disk.left_s < 1800)));
  $("latency").textContent = latency.positions ? `${figure(latency.positions, 1)} ms to 3D` : "";
  $("shed").textContent = shed.length ? `Left out to keep up: ${shed.join(", ")}.` : "No work is being left out.";
  const rows = cameras.map((c, i) => [rig.cameras[i].name, figure(c.fps, 1), figure(c.dropped), figure(c.skew_ms, 1), c.level]);
  fill($("rows"), rows, (cells, i) => {
    const row = element("tr", "", cameras[i].dropped || cameras[i].fps === 0 ? "bad" : "");
    row.append(...cells.map((cell) => element("td", cell)));
    return row;
  });
}

function showWarnings(warnings) {
  $("doubts").hidden = !warnings.length;
  $("doubts-title").textContent = `The results may be wrong: ${warnings.length} warning${warnings.length > 1 ? "s" : ""}`;
  fill($("warnings"), warnings, ({ last_s: time, text, remedy }) => {
    const item = element("li", `${clock(time)}  ${text}.`);
    item.append(element("small", remedy));
    return item;
  });
}

function showMeasured({ measured, wind }) {
  fill($("measured"), measured ?? [], (count, i) => {
    const item = element("li", `${SIGNS[i]} ${MEASURED[i]}: `);
    item.append(element("b", count));
    return item;
  });
  const along = (i) => `${figure(wind.m_s[i], 1)} ± ${figure(wind.error_m_s[i], 1)} m/s along ${"xy"[i]}`;
  $("wind").textContent = wind ? `Wind: ${along(0)}, ${along(1)}. A head or tail wind is poorly known.` : "The wind is not known.";
}

/** What was measured of a 3D track, with each error bar that it has. */
function errorBars(detail) {
  const bars = [
    ["position", detail.position_error_m, 1000, " mm"],
    ["orientation", detail.orientation_error_deg, 1, "°"],
    ["wing tips", detail.wingtip_error_m, 1000, " mm"],
  ].filter(([, value]) => value != null);
  const listed = bars.map(([name, value, scale, unit]) => `${name} ±${figure(scale * value)}${unit}`).join(", ");
  return `Measured: ${MEASURED[detail.measured]}.` + (listed && ` Error bars: ${listed}.`);
}

export function showFigures(figures, rig) {
  const { edges, counts } = figures.wingbeat;
  $("clock").textContent = clock(figures.time_s);
  $("in-view").textContent = figure(figures.in_view);
  showCount(figures.counts);
  showWarnings(figures.warnings);
  showMeasured(figures);
  showHealth(figures, rig);
  const labels = [0, 1, 2, 3, 4].map((i) => `${+edges[(i * counts.length) / 4].toFixed(1)}${i === 4 ? " Hz" : ""}`);
  bars($("histogram"), counts, labels, "#8cc4ff", "No wingbeat has been measured.");
  fill($("events"), figures.events.toReversed(), (e) => element("li", `${clock(e.time_s)}  ${e.text}`, e.fault ? "bad" : ""));
}

export function showBanners(banners) {
  fill($("banners"), banners, ({ text, remedy }) => {
    const banner = element("p", ` ${remedy}`);
    banner.prepend(element("b", `${text}.`));
    return banner;
  });
}

export async function showAnimal([camera, track], detail, rig) {
  $("animal-title").textContent = `Animal ${track}${camera && ` in ${camera}`}${detail ? "" : " has left"}`;
  if (!detail) return;
  const speed = camera ? `${figure(detail.speed)} px/s` : `${figure(detail.speed, 1)} m/s`;
  const beat = detail.wingbeat_hz ? `${figure(detail.wingbeat_hz, 1)} Hz` : "no wingbeat yet";
  $("animal-facts").textContent = `${speed}, ${detail.gliding ? "gliding" : beat}`;
  $("animal-errors").textContent = camera ? "" : errorBars(detail);
  trace($("signal"), detail.signal, "Wing signal", `${figure(detail.signal.length / rig.fps, 2)} s`, colour(track));
  trace($("spectrum"), detail.spectrum, "Spectrum", `0 to ${figure(detail.top_hz)} Hz`, colour(track));
  fill($("crops"), detail.crops.map(() => track), () => element("canvas"));
  for (const [i, crop] of detail.crops.entries()) {
    if (!crop) continue;
    const [image, canvas] = [await createImageBitmap(crop), $("crops").children[i]];
    Object.assign(canvas, { width: image.width, height: image.height }).getContext("2d").drawImage(image, 0, 0);
    image.close();
  }
}
