# An example of an alert on your own data. prometheus.yml does not load it.
# Put in your sketch's name and your threshold, and add this file to rule_files.
# The workers need --watch-top or --watch-key. See "Alerting on a key" in docs/monitoring.md.
groups:
  - name: ksketch-thresholds
    rules:
      - alert: KsketchKeyAboveThreshold
        # The whole interval must be above the threshold, so the sketch's error alone is unlikely to
        # fire this. Only the worker that has counted most is asked, because an older view may
        # still show a total that has since fallen.
        expr: |
          max by (job, sketch, key) (
            (ksketch_top_key_low{sketch="default"} or ksketch_watched_key_low{sketch="default"})
              and on (job, instance, sketch) topk by (job, sketch) (1, ksketch_view_updates)
          ) > 1000
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.job }}: in sketch {{ $labels.sketch }}, the total of key
            {{ $labels.key | printf "%q" }} is at least {{ $value }}.
          runbook: docs/monitoring.md#ksketchkeyabovethreshold
