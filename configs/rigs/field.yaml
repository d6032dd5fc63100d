# Three GenICam cameras at a cave. Copy this file, and put in your own serial numbers and calibration.
# File names are relative to this file. docs/settings.md lists every setting.
format: 1
fps: 131.5                    # the cameras' true rate; it is read from them if left out
species: tadarida             # or a species file of your own

cameras:                      # in the order of the calibration's columns
  - name: left
    genicam:
      serial: "00000001"      # as `wingstream cameras` lists it
      # producer: /opt/vendor/producer.cti    # by default, those on GENICAM_GENTL64_PATH
      features: &thermal      # GenICam features, set and read back
        PixelFormat: Mono16
  - name: middle
    genicam: {serial: "00000002", features: *thermal}
  - name: right
    genicam: {serial: "00000003", features: *thermal}

sync: {mode: hardware}        # paced by one cable; without it, free

calibration:                  # leave it out for 2D tracks only
  file: dltCoefs.csv
  pixels: dltdv8              # where the calibrating tool puts pixel (0, 0): opencv, dltdv8, dltdv7 or argus
  # lens: profile.txt

count:                        # lines can also be drawn in the monitor
  lines:
    - {name: exit, camera: middle, start: [512, 0], end: [512, 1023]}    # out is rightwards

record:
  level: patches              # results, patches or full

meta:
  site: ""
  observer: ""
