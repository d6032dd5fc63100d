"""From a track's wing signal to its wingbeat frequency.

1. `windows` keeps each track's recent signal, and says when it is measured again.
2. `spectrum` searches the species' range for the beat, or follows one that it has found.
3. `harmonics` is what both ask: how much of the signal a given frequency explains.
4. `aliases` withholds a beat that the frame rate cannot tell from a faster one. `rates` says how fast that can be.
5. `gliding` withholds it while the wings are still.

With the shapes method, `shapes`, `strokes` and `contours` make the signal from each silhouette's key shape.
"""
