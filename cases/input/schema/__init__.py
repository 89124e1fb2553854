"""The sections and keys of a case."""
