"""Puts a worker's parts together."""
