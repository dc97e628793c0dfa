"""Sweeps, chains, tiles, checkpoints and executors. The only part that knows of devices."""
