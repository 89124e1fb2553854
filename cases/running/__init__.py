"""The time loop, its folder and checkpoints, and how it starts and stops."""
