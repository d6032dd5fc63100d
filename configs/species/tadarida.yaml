# The Brazilian free-tailed bat, Tadarida brasiliensis.
# The span and the aspect ratio (9) are those of M. Breslav's thesis on 3D pose of flying animals, chapter 4.
# The outline and the cycle are this project's approximation; the pose stage adapts both to each animal.
format: 1
name: tadarida
span_m: 0.284
speed_m_s: {low: 1, typical: 8, high: 20}
wingbeat_hz: {low: 6, typical: 11, high: 18}
agility_m_s2: 10        # the acceleration of an ordinary turn

# Lengths are in metres. x is forward, y left, z up, from the body's centre. If the wing tips miss the span above by
# more than a tenth, the whole drawing is scaled to it; so is the skeleton, by its own wing tips.
body: {length_m: 0.080, width_m: 0.030}

# The left wing, spread flat; the right one is its mirror image. Each panel is a convex outline of [x, y] points.
# The arm turns about the body's axis at y = root_m; the hand turns about the arm's end, at y = wrist_m.
wing:
  root_m: 0.010
  wrist_m: 0.062
  arm: [[0.022, 0.010], [0.026, 0.062], [-0.016, 0.062], [-0.026, 0.010]]
  hand: [[0.026, 0.062], [0.016, 0.105], [-0.004, 0.142], [-0.013, 0.100], [-0.016, 0.062]]

# [x, y] on the flat animal. A name that starts with left_ also gives its right_ twin.
landmarks:
  head: [0.040, 0]
  tail: [-0.040, 0]
  left_wrist: [0.026, 0.062]
  left_wingtip: [-0.004, 0.142]

# Key shapes at equal steps through one beat, from the top of the stroke.
#   elbow_deg: the arm above the body's plane      wrist_deg: the hand above the arm's plane
#   sweep_deg: the wing ahead of straight out      fold: 0 spread, 1 drawn in
cycle:
  - {elbow_deg: 52, wrist_deg: -2, sweep_deg: -8, fold: 0.10}
  - {elbow_deg: 43, wrist_deg: 7, sweep_deg: -6, fold: 0.02}
  - {elbow_deg: 21, wrist_deg: 9, sweep_deg: -2, fold: 0.00}
  - {elbow_deg: -7, wrist_deg: 5, sweep_deg: 3, fold: 0.00}
  - {elbow_deg: -29, wrist_deg: -4, sweep_deg: 8, fold: 0.03}
  - {elbow_deg: -38, wrist_deg: -17, sweep_deg: 10, fold: 0.12}
  - {elbow_deg: -29, wrist_deg: -29, sweep_deg: 8, fold: 0.28}
  - {elbow_deg: -7, wrist_deg: -35, sweep_deg: 3, fold: 0.40}
  - {elbow_deg: 21, wrist_deg: -30, sweep_deg: -2, fold: 0.40}
  - {elbow_deg: 43, wrist_deg: -17, sweep_deg: -6, fold: 0.26}

# For `fit`; docs/fitting.md explains it. Each joint ends a bone, with that bone's limits in degrees.
skeleton:
  joints:
    head: {at: [0.040, 0, 0]}
    tail: {at: [-0.040, 0, 0]}
    left_shoulder: {at: [0.022, 0.010, 0]}
    left_hip: {at: [-0.026, 0.010, 0]}
    left_wrist: {parent: left_shoulder, at: [0.026, 0.062, 0], x: [-60, 80], z: [-30, 35]}
    left_wingtip: {parent: left_wrist, at: [-0.004, 0.142, 0], x: [-60, 30], z: [-25, 50]}
    left_finger: {parent: left_wrist, at: [-0.016, 0.062, 0], y: [-20, 20]}
  surface:
    - [head, left_shoulder, centre]
    - [centre, left_shoulder, left_hip]
    - [centre, left_hip, tail]
    - [left_shoulder, left_wrist, left_finger]
    - [left_shoulder, left_finger, left_hip]
    - [left_wrist, left_wingtip, left_finger]
