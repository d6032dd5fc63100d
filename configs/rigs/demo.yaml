# What `wingstream demo` runs: small enough for a laptop to draw the bats and track them at the same time.
format: 1
fps: 131.5
species: tadarida
cameras:
  - {name: left, simulated: true}
  - {name: middle, simulated: true}
  - {name: right, simulated: true}
scene: {kind: column, in_view: 16, seed: 1, width: 640, height: 400, seconds: 30}
meta: {site: A simulated cave}
count:
  lines: [{name: exit, camera: middle, start: [320, 0], end: [320, 399]}]
