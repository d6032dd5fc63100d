"""`wingstream train` and `predict`: from labelled frames, a recording or the simulator to a landmark model."""
