"""The Python interface: whole jobs, the reduction, and the estimators."""
