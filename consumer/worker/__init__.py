"""Puts a worker's parts together, runs them, and checks a start. Read `service` first."""
