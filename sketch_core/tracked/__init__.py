"""The keys that are kept beside the counters, for `top` and for the audit."""
