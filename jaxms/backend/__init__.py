"""All that knows XLA: array types, batches of chains, single kernels, compiler options and LAPACK's quirks."""
