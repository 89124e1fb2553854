"""The default integrator on homogeneous FENE flows, from mild to very strong."""
