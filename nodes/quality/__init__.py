"""From a camera's detections and tracks to warnings that its count may be wrong.

`passages` sums up each track when it ends, and `bodies` compares a few frames' detections with their tracks.
`track_signs` and `body_signs` judge those two, and word a `Finding`. `node` decides when to tell it.
"""
