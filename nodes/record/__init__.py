"""The sinks that write a recording."""
