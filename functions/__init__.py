"""Lambda handlers: each reads its event, calls one task and shapes the reply."""
