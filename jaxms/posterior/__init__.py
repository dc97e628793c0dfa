"""The contract that a family plugs into, and the posterior that results from binding it to data."""
