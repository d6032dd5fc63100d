"""A run that spans several computers: the handshake, and the links to the hub."""
