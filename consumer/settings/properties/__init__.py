"""Kafka and Schema Registry client properties: read, merged, translated and redacted."""
