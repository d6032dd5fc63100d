"""The description of a run, and every stage's settings."""
