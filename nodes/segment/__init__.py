"""From frames to detections.

`segmenter` takes each frame through these steps, whose shared records are in `state`:

1. `shake` shifts the frame back to where the background is, and `drift` follows its offset, gain and noise.
2. `runs` tests every pixel against a running Gaussian. It is the only pass over the whole frame.
3. `blobs` joins the pixels that differ, and `judge` gives each blob a strength, with the help of `filters`.
4. `animals` gathers the bright and the dark blobs of one animal, and `patches` cuts them out.
5. `bodies` finds each patch's centre and outline. Where animals touch, `cores` tells them apart.
6. `background` learns from the pixels that held no animal.
"""
