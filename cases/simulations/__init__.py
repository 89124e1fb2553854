"""From a case to a system that the integrator can drive, and what is recorded of it."""
