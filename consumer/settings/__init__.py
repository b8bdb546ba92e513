"""What a deployment is told to do: the checked model, and reading it from flags and TOML."""
