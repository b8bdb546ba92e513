"""Judges a sketch's flags against a sample of its records, and suggests better ones."""
