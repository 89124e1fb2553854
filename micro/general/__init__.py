"""Ensembles of any SDE, in NumPy, with the moments and matchings of the paper."""
