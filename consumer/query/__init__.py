"""Turns a request into its reply (docs/queries.md). Nothing here uses a Kafka client.

A query passes through these modules, in this order:

- `client_methods` builds the request, for `ksketch.Client` and the plugin.
- `protocol` decodes and validates it.
- `responder` keeps it pending until the shards have reached the offsets that `freshness` requires.
- `view_builder` adds the shards up into a merged view (`view`).
- `reply` builds the reply from that view, with `time_range` and `operations`.
"""
