"""Two periods against each other: in volume, in everyone's pattern, and member by member."""
