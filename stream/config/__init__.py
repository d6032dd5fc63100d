"""Reads what users write: rig files, and text as people save it."""
