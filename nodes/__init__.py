"""The stages of the graph, a folder each, and what they share."""
