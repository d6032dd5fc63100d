"""Each 3D track's attitude and wings, read from its outlines in every view.

`figure` says what a pose is, and `stroke` how an animal differs from its colony. `estimator` runs these steps:

1. `views` keeps the newest frame's measurements.
2. `follow` takes each animal on to that frame: `filtering` predicts, and `linearize` corrects by the pictures.
3. When a row is due, `search` finds the pose of an animal that is new or lost. It scores poses by `image_term`.
4. `estimates` gives the smoothed row, with its `error_bars`.
5. `colony` learns from that row the stroke that all share, and the wind.
"""
