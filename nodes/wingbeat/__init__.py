"""From a track's wing signal to its wingbeat frequency."""
