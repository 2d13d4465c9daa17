"""`python -m nhpp_dask` is the `nhpp-dask` command."""

from nhpp_dask.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
