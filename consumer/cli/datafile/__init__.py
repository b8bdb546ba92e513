"""Reads a user's CSV or JSON Lines file as keys and deltas, and sends them to a topic.

`line_reader` turns bytes into lines. `csv_rows` or `json_lines` picks each row's key and delta out
of the lines. `rows` parses and validates those, and `sender` produces them to Kafka.

Under expressions, `json_records` turns each row into a JSON record, and `expression_rows` takes the
place of `rows`.
"""
