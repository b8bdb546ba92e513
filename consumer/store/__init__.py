"""State at rest: the commit logs in the state topic or in a folder, and exports.

interface.py defines what a store does, and log_client.py runs the commit log's protocol on one.
Nothing here starts a thread or uses a Kafka client.
"""
