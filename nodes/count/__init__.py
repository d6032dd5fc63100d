"""From tracks to counts across lines and planes."""
