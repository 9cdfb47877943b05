"""A deployed stack. The AWS libraries are slow to load, so this is imported only for --stack."""
