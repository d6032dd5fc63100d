# Seba's short-tailed bat, Carollia perspicillata. The fields are explained in tadarida.yaml and docs/fitting.md.
# The span, the rate and the rounded bone lengths are summary figures of flights digitized by J. Håkansson and
# co-workers (biol-jsh/DLC-DLTdv-workflow). The limits and the cycle are this project's approximation.
format: 1
name: carollia
span_m: 0.30
speed_m_s: {low: 0, typical: 3, high: 10}
wingbeat_hz: {low: 6, typical: 9, high: 15}
agility_m_s2: 10

body: {length_m: 0.095, width_m: 0.030}

wing:
  root_m: 0.012
  wrist_m: 0.066
  arm: [[0.030, 0.012], [0.038, 0.066], [-0.020, 0.066], [-0.038, 0.012]]
  hand: [[0.038, 0.066], [0.030, 0.146], [-0.005, 0.110], [-0.020, 0.066]]

landmarks:
  nose: [0.056, 0]
  rump: [-0.026, 0]
  left_wrist: [0.038, 0.066]
  left_wingtip: [0.030, 0.146]

cycle:
  - {elbow_deg: 50, sweep_deg: -10, fold: 0.2}
  - {elbow_deg: 5, wrist_deg: 5, sweep_deg: 5}
  - {elbow_deg: -40, wrist_deg: -30, sweep_deg: 15, fold: 0.2}
  - {elbow_deg: 10, wrist_deg: -50, fold: 0.7}

skeleton:
  table: [left_wingtip, left_wrist, left_fifth_digit, left_elbow, left_shoulder, left_ankle, nose, chest, rump,
          right_shoulder, right_ankle, right_elbow, right_wrist, right_fifth_digit, right_wingtip]
  joints:
    nose: {at: [0.056, 0, -0.010], y: [-20, 20], z: [-20, 20]}
    chest: {at: [0.019, 0, -0.015], x: [-50, 50], y: [-50, 50]}
    rump: {at: [-0.026, 0, 0], z: [-30, 30]}
    left_shoulder: {at: [0.030, 0.012, 0]}
    left_ankle: {at: [-0.038, 0.008, 0], y: [-35, 35], z: [-25, 25]}
    left_elbow: {parent: left_shoulder, at: [0.016, 0.031, 0], x: [-80, 90], z: [-50, 50], y: [-50, 50]}
    left_wrist: {parent: left_elbow, at: [0.038, 0.064, 0], x: [-80, 60], z: [-70, 40], y: [-50, 50]}
    left_wingtip: {parent: left_wrist, at: [0.030, 0.145, 0], x: [-110, 50], z: [-40, 100]}
    left_fifth_digit: {parent: left_wrist, at: [-0.020, 0.075, 0], y: [-70, 70], z: [-50, 70]}
  surface:
    - [nose, left_shoulder, chest]
    - [nose, centre, left_shoulder]
    - [chest, left_shoulder, left_ankle]
    - [centre, left_shoulder, left_ankle]
    - [centre, left_ankle, rump]
    - [left_shoulder, left_wrist, left_elbow]
    - [left_shoulder, left_elbow, left_ankle]
    - [left_elbow, left_fifth_digit, left_ankle]
    - [left_elbow, left_wrist, left_fifth_digit]
    - [left_wrist, left_wingtip, left_fifth_digit]
