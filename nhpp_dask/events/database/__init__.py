"""Events in a database: which rows and columns to fetch, as tables for the same reader that files have."""
