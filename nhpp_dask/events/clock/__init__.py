"""From a time column, in any spelling and zone, to the wall clock."""
