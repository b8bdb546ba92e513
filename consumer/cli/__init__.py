"""The `ksketch` command. Results go to standard output, and logs to standard error."""
