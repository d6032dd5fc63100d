# One uncooled camera 4 m from the bats, before a roost's wall. They are smeared, and move nearly a span a frame.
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
  in_view: 8
  span_px: 55
  focal_px: 775
  speed: 0.9
  spread: 0.12
  returns: 0.05
  contrast_sigma: 100
  ground_sigma: 145
  wall_warmth: 0.5
  wall_texture: 0.1
