# A simulated moth. This rig names the other golden files, and was recorded as `moth`.
format: 1
fps: 400
species: species.yaml
cameras:
  - {name: cam1, simulated: true}
  - {name: cam2, simulated: true, offset_frames: 0}
sync: {mode: free}
calibration: {file: calibration/calibration.yaml, unit: m, up: z}
watchdog_s: 30
nodes:
  - {name: highest, path: highest.Highest, settings: {floor: -1}}
processes: {all: ["*"]}
meta: {site: A simulated lab}
acquire: {buffer_s: 0.5, timeout_s: 0.2}
segment:
  polarity: dark
  seed_sigma: 10
  grow_sigma: 3
  noise_floor: 0.6
  min_area_px: 5
  memory_s: 3
  ignore: [{camera: cam1, box: [0, 0, 8, 8]}]
track: {coast_s: 0.05, gate_px: 6}
wingbeat: {method: signal, window_beats: 4, min_confidence: 0.5}
pose: {enabled: true}
landmarks: {model: models/cnn, models: {cam2: models/cnn}, animals: one, use: alone, min_confidence: 0.05}
fit: {enabled: true, prior: prior}
count:
  lines: [{name: middle, camera: cam1, start: [160, 0], end: [160, 239]}]
  planes: [{name: level, point: [0, 0, 0], normal: [0, 0, 1]}]
  hysteresis_px: 1
  hysteresis_m: 0.001
monitor: {enabled: false}
record: {level: results, segment_s: 30, pre_trigger_s: 0, post_trigger_s: 1, reserve_mb: 10}
scene: {kind: hovering, seed: 1, width: 320, height: 240, seconds: 0.06}
