"""Read, plan, apply, verify; and choosing whom to sync. Knows nothing of AWS."""
