"""Turns Kafka records into arrays of (key hash, delta) updates.

Records arrive as a RecordBatch (record_batch.py). On the general path, a format in formats/
extracts each record's fields, and decoder.py parses and checks those fields. For the scalar formats
and plain JSON, fast_path.py does both steps in one compiled pass.
"""
