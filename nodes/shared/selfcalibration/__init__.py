"""Finds a rig, and its cameras' clocks, from the 2D tracks of animals alone. `rig.find_rig` runs these steps:

1. `paths` smooths each track, so that it can be read at any time.
2. `delays` proposes by how much one camera started after another, from how their crowds move.
3. `likeness` guesses, at each of those delays, which tracks are the same animal.
4. `pair` fits two cameras' geometry and clock to those guesses, and matches all tracks by it. The best delay wins.
5. `bundle` adjusts all cameras together, and says how well each thing is known.
"""
