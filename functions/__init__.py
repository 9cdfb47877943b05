"""Lambda handlers: each reads its event, calls one task and shapes the reply."""

import gc

# The default threshold slows a cold start with collections that free next to nothing.
gc.set_threshold(50_000)
