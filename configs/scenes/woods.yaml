# One uncooled camera 12 m from bats that fly among swaying leaves.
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
  seconds: 10
  in_view: 12
  span_px: 19
  focal_px: 775
  spread: 0.1
  returns: 0.05
  contrast_sigma: 85
  ground_sigma: 95
  wall_warmth: 0.16
  wall_texture: 0.05
  foliage: 9
  foliage_warmth: 0.27
