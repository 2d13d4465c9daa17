"""What a run saves: its folder, the model, checkpoints, and the versions of their formats."""
