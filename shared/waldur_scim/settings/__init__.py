"""The settings: their names and defaults, how each is parsed, and where they come from."""
