"""From synchronized views to tracks in the world.

Each animal has a Kalman filter of its position and velocity. `node.Track3D` takes every frame through these steps:

1. `sightings` removes the lens distortion from each body's centre, and adds the body to the trail of its 2D track.
2. `follow` advances the tracks that exist. It predicts each one, and then calls
   - `association`, which gives each track a body in each view;
   - `filtering`, which drops a view that disagrees with the others, and updates the filter with the rest;
   - `observations`, which writes the track's wing signal and outlines for the wingbeat and pose stages.
   A track that has gone unseen for too long ends.
3. `candidates` looks among the bodies that are free or weakly claimed for 2D tracks that agree on a point in space.
4. `start` makes a track of each, or hands it to a track that had lost its animal there.

A frame comes in as one `ViewSet`, and goes out in three parts:

- `Positions`, at once: the filter's state for each track that has a fix.
- `Paths3D.seen`, at once: the observations. A track that has just started adds those of its earlier frames.
- `Paths3D.settled`, `LAG` frames later: the final rows, which `smoothing` fits to the frames before and after,
  and to which `error_bar` adds how far each may be from the truth.

So one `Paths3D` speaks of different frames, and its `frame` is that of `settled`. Meanwhile `health` checks that the
calibration still explains what the cameras see.

`state` holds the records that these steps share, and is the place to start reading. The words that they use:

body      one animal, or several that overlap, in one camera's picture
sighting  the record of a body, with its centre undistorted
trail     the last few sightings of one 2D track
size      of a body, the root of its area; of a track, the species' size. Constants in `_SIZES` are multiples of one.
noise     by how many pixels the views of one animal usually disagree; it is learnt as the run goes
clarity   1 for a body that is alone, 0 for one whose centre is shared or hidden, and between for one that touches
fix       a frame in which two or more views saw a track, at least one of them with some clarity
ghost     a false track, made of one animal in one view and another in the next
doubt     from 0 to 1, how often of late a camera showed nothing where a track should be: the sign of a ghost
claim     a track's hold on its own body. It is weak if the track is in doubt, or has gone two frames without a fix.
slot      a track's place in its table, which is used again; its `serial` is its id, which is not
"""
