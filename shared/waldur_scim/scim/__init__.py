"""The SCIM v2 service: the public client, and what the sync needs beyond it."""
