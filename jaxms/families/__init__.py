"""The model families, one file each. Importing them is what lets stored models and job files name them."""

from jaxms.families import hamilton, regression, smoothing, var

__all__ = ["hamilton", "regression", "smoothing", "var"]
