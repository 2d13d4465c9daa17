"""What the counts bear out about each group: when it is busy, and how it differs from the others."""
