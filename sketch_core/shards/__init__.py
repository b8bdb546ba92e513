"""A worker's counts, and the protocol by which workers add them up. Start with commit_log.py."""
