"""Named parameters: their layout, their units, their order across regimes, and normal priors on groups of them."""
