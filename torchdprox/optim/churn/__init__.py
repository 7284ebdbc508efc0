"""What becomes of the state when workers leave and return."""
