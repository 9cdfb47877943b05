"""Finds who differs and queues them. Start at `run.run_once`."""
