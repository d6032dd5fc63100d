# The field rig in a crosswind of 3 m/s. The bats point into it, and their yaw and pitch wander.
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
  wind_m_s: [0.75, -2.9]
  wander_deg: 8
