"""Tools that never ship in the Lambda artifact."""
