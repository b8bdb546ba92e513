"""Turns Kafka messages into arrays of (key hash, delta) updates.

On the general path, record_batch.py splits polled messages into batches, a format in formats/
extracts each record's fields, and decoder.py parses and checks those fields. For the scalar
formats, fast_path.py does all three steps in one compiled pass.
"""
