"""The partitions that this worker owns: restoring them, counting them and checkpointing them.

Start with engine.py for a record, checkpoint.py for a checkpoint, and restore.py for a restore.
"""
