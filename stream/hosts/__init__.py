"""A run that spans several computers: keys, the handshake, and the links to the hub."""
