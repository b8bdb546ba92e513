"""Metrics that are worked out at scrape time."""
