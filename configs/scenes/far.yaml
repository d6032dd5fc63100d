# One uncooled camera 30 m from a dense stream of bats against the sky. Each is a speck.
format: 1
fps: 30
species: tadarida
cameras:
  - {name: cam1, simulated: true}
scene:
  width: 640
  height: 512
  tail_ms: 10
  auto_gain: true
  crf: 23
  seconds: 6
  in_view: 90
  span_px: 7
  focal_px: 775
  spread: 0.08
  contrast_sigma: 200
  ground_sigma: 150
