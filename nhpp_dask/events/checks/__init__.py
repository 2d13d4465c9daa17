"""What may be wrong with the input. Each check takes facts and gives notices, and none changes the data."""
