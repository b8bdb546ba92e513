"""Fuzzes the batch parser's C code under the sanitizers, guided by coverage: `make fuzz`."""
