"""The reduction, and all that knows Dask: connecting, the shuffle, blocks and rounds."""
