"""A training with its folder: checkpoints, resuming, and the files that it leaves."""
