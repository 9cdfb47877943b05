"""The `waldur-scim` command."""
