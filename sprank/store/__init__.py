"""What sprank writes: run folders, checkpoints and rankings, on any file system."""
