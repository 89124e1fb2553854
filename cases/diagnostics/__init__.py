"""What a run can tell about how far it is to be believed."""
