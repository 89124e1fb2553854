"""The compiled parts of a step of chains."""
