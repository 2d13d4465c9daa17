"""The mathematics: basis, rate, convex solver, E-step, EM and seeding. No Dask, no files."""
