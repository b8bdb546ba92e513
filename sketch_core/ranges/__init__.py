"""The dyadic levels inside a RangeSketch, and the queries that read them."""
