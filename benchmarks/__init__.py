"""Validation, timing and survival trials, which take too long for the tests."""
