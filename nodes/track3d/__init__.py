"""From synchronized views to tracks in the world.

Each animal has a Kalman filter of its position and velocity. `node.Track3D` takes every frame through these steps:

1. `sightings` removes the lens distortion from each body, and adds it to the trail of its 2D track.
2. `follow` advances the tracks that exist. It predicts each one, and then calls
   - `association`, which gives each track a body in each view;
   - `filtering`, which drops a view that disagrees with the others, and updates the filter with the rest;
   - `observations`, which writes the track's wing signal and outlines for the wingbeat and pose stages.
   A track that has gone unseen for too long ends.
3. `candidates` looks among the bodies that no sound track has claimed for 2D tracks that agree on a point in space.
4. `start` makes a track of each, or hands it to a track that had lost its animal there.

The filters' positions are published at once. `LAG` frames later, `smoothing` gives the frame's final rows from the
views on both sides of it. Meanwhile `health` checks that the calibration still explains what the cameras see.

`state` holds the records that these steps share, and is the place to start reading. The words that they use:

body      one animal, or several that overlap, in one camera's picture
sighting  the record of a body, without lens distortion
clarity   1 for a body that is alone, 0 for one whose centre is shared or hidden, and between for one that touches
fix       a frame in which two or more views saw a track, at least one of them with some clarity
ghost     a false track, made of one animal in one view and another in the next
slot      a track's place in its table, which is used again; its `serial` is its id, which is not
"""
