"""One partition's state: its sketches, time buckets and offset."""
