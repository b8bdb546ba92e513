"""The shards that this worker owns: counting into them, checkpointing them and restoring them.

Start with engine.py for a record, checkpoint.py for a checkpoint, and restore.py for a restore.
"""
