"""Species files, and the articulated body that they describe."""
