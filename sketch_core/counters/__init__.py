"""Compact counters: their layouts in memory, their arithmetic, and tables made of them."""
