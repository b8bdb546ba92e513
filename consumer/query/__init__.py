"""Turns a request into its reply (docs/queries.md). Nothing here uses a Kafka client.

A query passes through these modules, in this order:

- `client_methods` builds the request, for `ksketch.Client` and the plugin.
- `protocol` decodes and validates it.
- `responder` keeps it pending until the counts have reached the offsets that `freshness` requires.
- `view` opens the sketch's total, with this worker's shard on top.
- `reply` builds the reply from that view, with `time_range`, `history` and the ops themselves,
  which are in `operations` and `rankings`.
"""
