"""`Decentralized`. Its update is in rule.py."""
