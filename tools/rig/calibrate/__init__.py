"""`wingstream calibrate`: a rig from a wand."""
