"""Stored snapshots: in the state topic, in a folder, or in an export.

snapshot_store.py defines what a store does. Nothing here starts a thread or uses a Kafka client.
"""
