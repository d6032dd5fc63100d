# The field rig on shaking tripods, before a cool wall whose texture moves with every shake.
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
  shake_px: 1.5
  wall_warmth: 0.15
  wall_texture: 0.06
