"""Converts a caller's keys and deltas to arrays."""
