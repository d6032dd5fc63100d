"""The part model: pictorial structures with discovered parts, and their rescoring by shape."""
