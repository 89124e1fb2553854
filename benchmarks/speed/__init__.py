"""Speed measures that run on their own, or as part of `make bench`."""
