"""The two ways to fetch records: as the bytes of record batches, or through librdkafka."""
