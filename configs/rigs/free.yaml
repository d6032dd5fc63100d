# Two machine-vision cameras with no cable between them. Each one's clock is measured against the computer's.
format: 1
fps: 60
species: bird
sync: {mode: free}                           # ptp is more exact, where the cameras and the switch have it

cameras:
  - name: left
    genicam:
      serial: "00000001"
      features: &plain
        PixelFormat: Mono8
        ExposureAuto: "Off"
        ExposureTime: 1000                   # microseconds
        GainAuto: "Off"
        DeviceLinkThroughputLimit: 60000000  # bytes a second: half of a gigabit link that they share
  - name: right
    genicam: {serial: "00000002", features: *plain}

record: {level: patches}
