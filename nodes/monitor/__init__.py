"""The live page: previews from the cameras, the figures of the run, and the server."""
