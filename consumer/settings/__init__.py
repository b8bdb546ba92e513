"""A deployment's settings: the validated model, and how it is loaded from flags and TOML."""
