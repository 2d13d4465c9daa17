"""`fit_rate`."""

from nhpp_dask.model.rate import fit_rate  # noqa: F401
