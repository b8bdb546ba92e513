"""A user's CSV or JSON Lines file, as a stream of keys and deltas."""
