"""A seeded emergence, with its truth."""
