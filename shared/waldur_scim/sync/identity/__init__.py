"""Which account and which login is whose, and whom a typed name means."""
