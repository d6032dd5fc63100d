"""Sets a rig up: writes it, checks it, calibrates it, or simulates it."""
