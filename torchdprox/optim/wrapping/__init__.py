"""What the rules that wrap another optimizer share."""
