"""The stages of the graph, and the camera geometry and body model that they share."""
