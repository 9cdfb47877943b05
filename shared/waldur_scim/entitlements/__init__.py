"""Facts in, expected values with reasons out. No I/O and no clock."""
