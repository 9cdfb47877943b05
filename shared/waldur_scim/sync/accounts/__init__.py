"""Which SCIM account is whose. Start at `pairing.accounts_of`."""
