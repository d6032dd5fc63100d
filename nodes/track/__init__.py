"""From detections to tracks, in each picture and in 3D."""
