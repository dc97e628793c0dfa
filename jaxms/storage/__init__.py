"""Writing fits to files, and reading them back."""
