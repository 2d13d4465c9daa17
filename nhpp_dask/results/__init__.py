"""From a model and the blocks to a run. `building.build_run` is the one way."""
