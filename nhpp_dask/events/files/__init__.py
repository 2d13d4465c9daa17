"""Finding files, and reading each format as chunks of the wanted columns."""
