"""Puts the cameras' views of one instant together."""
