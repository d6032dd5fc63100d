"""`wingstream train` and `predict`: from labelled frames to a landmark model."""
