"""The model families, and what they share. A new family is one module with a `Model` and an `Equation`."""
