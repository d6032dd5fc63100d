"""The recording format, specified in docs/recording.md."""
