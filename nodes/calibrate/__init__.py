"""Calibrates a live rig from its animals, while the run counts in 2D."""
