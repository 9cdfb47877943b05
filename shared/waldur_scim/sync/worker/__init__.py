"""Brings the users of one job in step. Start at `batch.sync_batch`."""
