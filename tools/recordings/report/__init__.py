"""`wingstream report`: a recording as one printable page."""
