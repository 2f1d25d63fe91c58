"""Running chains: threads and executors, progress and checkpoints."""
