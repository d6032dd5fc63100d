"""Landmarks from trained models, in each picture and in 3D."""
