"""Clustering, classification, cross-validation, the choice of k and diagnostics."""
