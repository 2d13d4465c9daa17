"""Dask alone: connecting, the executor, and blocks on the workers."""
