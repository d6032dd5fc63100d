# The field rig, with faint bats: the body is 9 standard deviations of the noise above the sky, and the wings 3.
format: 1
fps: 131.5
species: tadarida
cameras:
  - {name: cam1, simulated: true}
  - {name: cam2, simulated: true}
  - {name: cam3, simulated: true}
scene:
  seconds: 2
  in_view: 30
  contrast_sigma: 9
