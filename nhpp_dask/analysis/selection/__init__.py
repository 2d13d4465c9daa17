"""Choosing k: resampling, the measures, and the rules."""
