"""A count that a surveyor can sign: its line, its corrections, its interval, and its times."""
