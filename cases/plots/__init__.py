"""Pictures, drawn from a run's files alone."""
