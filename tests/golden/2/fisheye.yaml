# A Wingstream calibration. A projection takes metres, z up, to pixels from 0 before distortion.
# A lens is fx, fy, cx, cy, k1, k2, p1, p2, k3, as in OpenCV.
# A lens of eight numbers is a fisheye: fx, fy, cx, cy, k1, k2, k3, k4.
format: 2
cameras:
  - name: "c"
    projection: [[360.0, 0.0, 330.0, 0.0], [0.0, 364.0, 250.0, 0.0], [0.0, 0.0, 1.0, 0.0]]
    width: 640
    height: 480
    lens: [360.0, 364.0, 330.0, 250.0, -0.03, 0.01, 0.002, -0.0005]
