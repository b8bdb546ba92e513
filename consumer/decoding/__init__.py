"""From a batch of Kafka messages to arrays of updates."""
