"""Works on tables of digitized points, without footage."""
