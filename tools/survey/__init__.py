"""A count that a surveyor can sign: its line, its review, its interval, and its times."""
