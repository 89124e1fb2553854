"""The linear system of a step, and its solvers."""
