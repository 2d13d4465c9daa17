"""Axes of B-splines, their products, and each product's bins and penalty."""
