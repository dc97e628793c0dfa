"""Dates as people write them, in the cells of a file or the labels of an index. This is their only parser."""
