"""The mathematics: bases, likelihoods, the convex solver, EM and fitted models. No Dask, no files."""
