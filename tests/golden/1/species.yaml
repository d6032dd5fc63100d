# The hawkmoth Manduca sexta. The outline and the cycle are this project's approximation.
format: 1
name: hawkmoth
span_m: 0.11
speed_m_s: {low: 0, typical: 1, high: 6}
wingbeat_hz: {low: 15, typical: 27, high: 40}
agility_m_s2: 5

body: {length_m: 0.048, width_m: 0.012}

wing:
  root_m: 0.004
  wrist_m: 0.026
  arm: [[0.016, 0.004], [0.018, 0.026], [-0.004, 0.026], [0.000, 0.004]]
  hand: [[0.018, 0.026], [0.016, 0.042], [0.010, 0.055], [0.003, 0.043], [-0.004, 0.026]]

landmarks:
  head: [0.024, 0]
  abdomen_tip: [-0.024, 0]
  left_wingtip: [0.010, 0.055]

cycle:
  - {elbow_deg: 62, sweep_deg: -18}
  - {elbow_deg: 40, wrist_deg: 5, sweep_deg: -6}
  - {elbow_deg: -8, wrist_deg: 5, sweep_deg: 12}
  - {elbow_deg: -34, sweep_deg: 20}
  - {elbow_deg: -12, wrist_deg: -6, sweep_deg: 6}
  - {elbow_deg: 38, wrist_deg: -6, sweep_deg: -12}

skeleton:
  joints:
    head: {at: [0.024, 0, 0]}
    abdomen_tip: {at: [-0.024, 0, 0], y: [-15, 15]}
    left_hinge: {at: [0.010, 0.004, 0]}
    left_wingtip: {parent: left_hinge, at: [0.010, 0.055, 0], x: [-60, 85], z: [-50, 50]}
    left_leading: {parent: left_wingtip, at: [0.018, 0.026, 0]}
    left_trailing: {parent: left_wingtip, at: [-0.004, 0.026, 0]}
  surface:
    - [head, left_hinge, centre]
    - [centre, left_hinge, abdomen_tip]
    - [left_hinge, left_leading, left_trailing]
    - [left_leading, left_wingtip, left_trailing]
