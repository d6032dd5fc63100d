"""Describes, exports and reports on recordings."""
