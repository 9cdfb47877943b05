"""Local stand-ins for AWS, Waldur and the SCIM service, all on loopback."""
