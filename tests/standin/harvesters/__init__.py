"""Takes the place of harvesters, for what the real test producers cannot do."""
