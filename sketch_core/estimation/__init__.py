"""Turns counters into estimates and intervals."""
