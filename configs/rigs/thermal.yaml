# Two FLIR A35 or A65 thermal cameras, whose frames are paired by time. With a cable from the left one's SYNC_OUT to the
# right one's SYNC_IN, write `sync: {mode: hardware, primary: left}`, which sets their SyncMode. That is not for 9 Hz models.
format: 1
fps: 60
species: tadarida
sync: {mode: free}

cameras:
  - name: left
    genicam:
      serial: "00000001"
      features: &thermal
        PixelFormat: Mono14
        CMOSBitDepth: bit14bit
        TemperatureLinearMode: "On"
        TemperatureLinearResolution: High    # 0.04 K a count, which the recording notes
        NUCMode: Manual                      # no shutter in the middle of the emergence
        NUCAction: true                      # but one correction as the camera is opened
      # An A655sc has IRFormat and IRFrameRate instead, and 3 rows of metadata: see metadata_rows.
  - name: right
    genicam: {serial: "00000002", features: *thermal}

record: {level: patches}
