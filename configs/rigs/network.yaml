# One network camera, left to record every evening. Keep this file to yourself, as it holds the camera's password.
format: 1
species: tadarida

cameras:
  - name: roost
    url: rtsp://admin:PASSWORD@192.0.2.10:554/stream1    # The path is in the camera's manual.

site: {name: Frio Cave, latitude: 29.435, longitude: -99.685}
schedule: {start: sunset-30, stop: sunset+120}           # minutes; or times such as "19:30"

record: {level: patches}
