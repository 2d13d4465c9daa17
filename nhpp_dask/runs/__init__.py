"""What is saved: models, run folders, checkpoints, nightly history and the report."""
