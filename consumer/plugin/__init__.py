"""`ksketch.attach`: a worker inside a host, which is a program with a consumer of its own.

attach.py builds the settings, and returns a proxy for the host's consumer (proxy.py). On the host's
thread, the proxy puts each polled record into a buffer (host_buffer.py). runner.py drains it on the
plugin's thread, where source_selector.py counts the records or has them fetched again.
"""
