"""A first look at events that nobody has described yet."""
