"""`wingstream export`: a recording in other tools' formats, streamed so that a night fits in memory."""
