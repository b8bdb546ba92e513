"""Kafka clients: their settings, the cluster, and the control topic."""
