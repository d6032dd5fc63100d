"""What the 2D and 3D trackers share: filters, assignment, and the rows that they hand on."""
