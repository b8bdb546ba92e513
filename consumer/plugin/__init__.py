"""`ksketch.attach`: a worker inside a host, which is a program with a consumer of its own.

`attach` builds the settings, and returns a `proxy` for the host's consumer. On the host's thread,
the proxy copies each polled record into the `host_buffer`. The `runner` drains that buffer on the
plugin's thread, where the `source_selector` counts the records or has them fetched again.
"""
