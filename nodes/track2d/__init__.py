"""From detections to tracks in one camera's picture.

Each animal has a Kalman filter of its position and velocity. Lengths are in pixels or in the animal's apparent size,
the root of its area, so one set of numbers serves near and far animals. Time is in frames. `tracker.step` takes each
frame through these steps:

1. `association` gives the confirmed tracks their bodies, and then the tentative ones those that are left.
2. `filtering` updates each track with its body. Animals that overlap share one.
3. `confirmation` decides which tentative tracks are animals, and which tracks have ended.
4. `start` begins tracks on the bodies that remain. An animal may move further than its neighbours are apart, so a
   first body is paired with several second ones, and the third frame decides between them.

Two things are learnt from the tracks. `flow` is the usual velocity in each part of the picture, which tells a new
track where to look. `clutter` is how often each part shows bodies that are no animal, which tells how much a body
there proves. A track's `score` adds that up: the log likelihood ratio of an animal against clutter.

`state` holds the records that these steps share.
"""
