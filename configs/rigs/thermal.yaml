# Two FLIR A35 or A65 thermal cameras. They have no trigger input, so their frames are paired by time.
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
      # An A655sc has IRFormat and IRFrameRate instead, and 3 rows of metadata: see metadata_rows.
  - name: right
    genicam: {serial: "00000002", features: *thermal}

record: {level: patches}
