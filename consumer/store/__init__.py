"""Snapshots at rest, in a topic, a folder or an export. No threads and no Kafka client."""
