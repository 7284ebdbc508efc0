"""`Streaming`. Its update is in rule.py."""
