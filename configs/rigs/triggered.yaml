# Three FLIR Blackfly S or Basler ace 2 cameras. The first one's output line is wired to the others' input.
format: 1
fps: 100
species: bird
sync: {mode: hardware, primary: left}    # Without a primary, all follow a signal generator.

cameras:
  - name: left
    genicam:
      serial: "00000001"
      features:
        PixelFormat: Mono8
        ExposureAuto: "Off"
        ExposureTime: 1000                   # microseconds
        GainAuto: "Off"
        LineSelector: Line2
        LineMode: Output
        LineSource: ExposureActive
  - name: middle
    genicam:
      serial: "00000002"
      features: &secondary                   # TriggerSelector and TriggerMode follow from sync.
        PixelFormat: Mono8
        ExposureAuto: "Off"
        ExposureTime: 1000
        GainAuto: "Off"
        TriggerSource: Line3
        TriggerActivation: RisingEdge
  - name: right
    genicam: {serial: "00000003", features: *secondary}

record: {level: patches}
