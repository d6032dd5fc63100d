"""Fits a species' skeleton to landmarks and silhouettes."""
