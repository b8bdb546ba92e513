"""The dyadic levels inside a RangeSketch."""
