"""The control protocol (docs/protocol.md). Nothing here touches Kafka."""
