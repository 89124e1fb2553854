"""The checks of `make validate`."""
