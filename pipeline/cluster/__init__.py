"""Finding or starting Dask workers."""
