"""Sources of frames: GenICam cameras, files, the simulator and recordings."""
