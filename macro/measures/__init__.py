"""What is read off a flow."""
