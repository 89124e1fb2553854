"""The integrator, and the protocol of the systems that it drives."""
