# The field rig, simulated: three thermal cameras of 1024 x 1024 pixels watch a column of bats.
# `wingstream simulate` and `wingstream bench` start from this file.
format: 1
fps: 131.5
species: tadarida
cameras:
  - {name: cam1, simulated: true}
  - {name: cam2, simulated: true}
  - {name: cam3, simulated: true}
scene:
  kind: column      # or chaotic, or circling
  in_view: 30
  seed: 0
  seconds: 2
