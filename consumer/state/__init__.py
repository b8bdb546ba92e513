"""Shards in memory and in a store: the engine, checkpoints, restores and the merged view."""
