"""Runs a graph: its processes, their supervisor, and the publisher of results."""
