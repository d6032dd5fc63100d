"""The wingstream command, and what works outside the graph."""
