"""`wingstream batch`: many inputs, on a Dask cluster."""
