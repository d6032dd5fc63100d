# Two uncooled cameras 1.5 m apart and 13 m from the bats, which take under three frames for a wingbeat.
format: 1
fps: 30
species: tadarida
cameras:
  - {name: cam1, simulated: true}
  - {name: cam2, simulated: true}
scene:
  width: 640
  height: 512
  tail_ms: 10
  auto_gain: true
  crf: 23
  seconds: 8
  in_view: 8
  span_px: 17
  focal_px: 775
  contrast_sigma: 100
  ground_sigma: 100
