"""Lambda handlers: each reads its event, calls one task and shapes the reply."""

import gc

# The default threshold spends about a sixth of a cold start on collections that free nothing.
gc.set_threshold(50_000)
