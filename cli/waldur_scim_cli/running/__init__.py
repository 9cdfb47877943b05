"""Has the sync do its work, in this process or in a stack, and waits for it."""
