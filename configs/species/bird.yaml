# A bird of no particular kind, about the size of a pigeon, with ranges wide enough for gulls and hummingbirds.
# Copy it and narrow the ranges for a known species. Below about 100 frames a second, a bird that flaps faster than
# 15 Hz can be given too slow a wingbeat: see "Wingbeat and frame rate" in docs/results.md.
# The fields are explained in tadarida.yaml.
format: 1
name: bird
span_m: 0.6
speed_m_s: {low: 0, typical: 10, high: 30}
wingbeat_hz: {low: 1.2, typical: 5, high: 90}
agility_m_s2: 8

body: {length_m: 0.28, width_m: 0.08}

wing:
  root_m: 0.03
  wrist_m: 0.13
  arm: [[0.06, 0.03], [0.07, 0.13], [-0.05, 0.13], [-0.055, 0.03]]
  hand: [[0.07, 0.13], [0.045, 0.23], [-0.01, 0.30], [-0.04, 0.23], [-0.05, 0.13]]

landmarks:
  head: [0.14, 0]
  tail: [-0.14, 0]
  left_wrist: [0.07, 0.13]
  left_wingtip: [-0.01, 0.30]

cycle:
  - {elbow_deg: 50, wrist_deg: -3, sweep_deg: -6, fold: 0.12}
  - {elbow_deg: 37, wrist_deg: 6, sweep_deg: -3, fold: 0.00}
  - {elbow_deg: 8, wrist_deg: 7, sweep_deg: 2, fold: 0.00}
  - {elbow_deg: -20, wrist_deg: -2, sweep_deg: 7, fold: 0.03}
  - {elbow_deg: -32, wrist_deg: -14, sweep_deg: 9, fold: 0.20}
  - {elbow_deg: -20, wrist_deg: -26, sweep_deg: 6, fold: 0.50}
  - {elbow_deg: 8, wrist_deg: -28, sweep_deg: 0, fold: 0.60}
  - {elbow_deg: 37, wrist_deg: -17, sweep_deg: -5, fold: 0.40}

skeleton:
  joints:
    head: {at: [0.14, 0, 0], y: [-30, 30], z: [-40, 40]}
    tail: {at: [-0.14, 0, 0], y: [-25, 25]}
    left_shoulder: {at: [0.06, 0.03, 0]}
    left_hip: {at: [-0.055, 0.03, 0]}
    left_wrist: {parent: left_shoulder, at: [0.07, 0.13, 0], x: [-70, 85], z: [-35, 85]}
    left_wingtip: {parent: left_wrist, at: [-0.01, 0.30, 0], x: [-60, 30], z: [-30, 70]}
    left_secondary: {parent: left_wrist, at: [-0.05, 0.13, 0], y: [-20, 20], z: [-85, 15]}
  poses:
    folded: {left_wrist_z: 75, left_wrist_x: -15, left_wingtip_z: -5, left_secondary_z: -70}
  surface:
    - [head, left_shoulder, centre]
    - [centre, left_shoulder, left_hip]
    - [centre, left_hip, tail]
    - [left_shoulder, left_wrist, left_secondary]
    - [left_shoulder, left_secondary, left_hip]
    - [left_wrist, left_wingtip, left_secondary]
