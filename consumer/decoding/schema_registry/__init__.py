"""Turns Avro, Protobuf and JSON values whose header names a registered schema into documents."""
