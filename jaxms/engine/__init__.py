"""How sweeps are run: tiles, executors, checkpoints and batches."""

from jaxms import families as families  # a stored run names its family
