"""Messages as bytes, the sockets that carry them between processes, and the keys that close those sockets."""
