# The field rig before a textured wall, which is warmer than the wings and cooler than the body.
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
  wall_warmth: 0.55
  wall_texture: 0.1
