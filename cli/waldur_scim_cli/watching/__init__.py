"""What surrounds `watch`: its settings, systemd, and the routes for monitoring."""
