# The lab rig, simulated: two high-speed cameras watch one hawkmoth hover, dark on bright, in 8 bits.
# For your own, give each camera a `file` or a `genicam`, and add a calibration. See docs/landmarks.md.
format: 1
fps: 400
species: hawkmoth
cameras:
  - {name: cam1, simulated: true}
  - {name: cam2, simulated: true}
scene: {kind: hovering, width: 800, height: 600, seconds: 2}
# landmarks: {model: moth}    # the folder that `wingstream train` wrote
