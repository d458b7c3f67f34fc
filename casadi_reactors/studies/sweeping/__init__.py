"""One function over many cases, on the cores of this machine or on a Dask cluster."""
