"""From detections to tracks in one camera's picture."""
