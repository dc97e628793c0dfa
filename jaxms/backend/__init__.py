"""All that knows XLA: array types, lanes, single kernels, compiler options and LAPACK's quirks."""
