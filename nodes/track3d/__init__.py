"""From synchronized views to tracks in the world."""
