"""The camera model, and calibration files."""
