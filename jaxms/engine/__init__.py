"""How sweeps are run: tiles, executors, checkpoints and batches."""
