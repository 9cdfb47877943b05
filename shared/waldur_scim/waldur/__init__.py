"""Waldur's REST API: JSON in, typed facts out."""
