"""Talks to Kafka: the clients, the consumer group, the fetcher and a deployment's own topics."""
