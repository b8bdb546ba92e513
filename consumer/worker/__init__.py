"""Puts a worker's parts together, runs them, and does the startup checks. Read service.py first."""
