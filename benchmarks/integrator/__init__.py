"""The default integrator against converged plain runs: its bias, its error bars and its speed."""
