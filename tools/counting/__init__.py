"""The commands `count` and `review`, and their pages."""
