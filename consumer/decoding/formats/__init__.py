"""The record formats that `--format` selects."""
