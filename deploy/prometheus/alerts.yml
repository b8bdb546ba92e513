# A job is one deployment. Each alert is for a job or for one of its sketches, never for a worker
# or a partition, so that a rebalance neither starts nor ends one.
# The runbook in docs/monitoring.md says what to do about each alert.
groups:
  - name: ksketch
    rules:
      - alert: KsketchNoWorkerUp
        # A worker counts as up only after its first minute, so a crash loop fires this alert.
        # A job whose targets have all disappeared is remembered for a day.
        expr: |
          group by (job) (up{job=~"ksketch.*"} or last_over_time(ksketch_kafka_up[1d]))
            unless group by (job) (
              ksketch_kafka_up == 1 unless on (job, instance) time() - process_start_time_seconds < 60
            )
          or absent(up{job=~"ksketch.*"} or last_over_time(ksketch_kafka_up[1d]))
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: '{{ or $labels.job "ksketch" }}: no worker is up and connected to Kafka.'
          runbook: docs/monitoring.md#ksketchnoworkerup

      - alert: KsketchPluginStopped
        expr: min by (job) (ksketch_plugin_up) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }}: a failure has stopped the plugin in a host application."
          runbook: docs/monitoring.md#ksketchpluginstopped

      - alert: KsketchViewIncomplete
        # A worker that cannot build a view publishes no view metric, which counts as incomplete.
        # If no worker reaches Kafka, only KsketchNoWorkerUp fires.
        expr: |
          min by (job, sketch) (ksketch_view_complete or 0 * ksketch_checkpoints_total) == 0
            and on (job) ksketch_kafka_up == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }}: replies from sketch {{ $labels.sketch }} are missing a partition."
          runbook: docs/monitoring.md#ksketchviewincomplete

      - alert: KsketchViewStale
        # A partition that no worker counts has no lag or checkpoint metrics. Only this alert shows it.
        expr: |
          max by (job, sketch) (
            ksketch_view_age_seconds
              > on (job, instance) group_left () 2 * ksketch_checkpoint_interval_seconds + 60
          ) and on (job) ksketch_kafka_up == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.job }}: replies from sketch {{ $labels.sketch }} use a snapshot that is
            {{ $value | humanizeDuration }} old.
          runbook: docs/monitoring.md#ksketchviewstale

      - alert: KsketchAccuracyDegraded
        # If only large totals are queried, the ratio may stay above 1 on purpose. So the alert ends
        # after a day, and fires again only if the ratio rises by a quarter within a day.
        expr: |
          max by (job, sketch) (
            ksketch_audit_mean_absolute_error{estimator="auto"}
              / ignoring (estimator) (ksketch_audit_mean_absolute_value > 0) > 1
          ) unless max by (job, sketch) (
            ksketch_audit_mean_absolute_error{estimator="auto"}
              / ignoring (estimator) ksketch_audit_mean_absolute_value
          ) < 1.25 * max by (job, sketch) (
            avg_over_time(ksketch_audit_mean_absolute_error{estimator="auto"}[1h] offset 1d)
              / ignoring (estimator) avg_over_time(ksketch_audit_mean_absolute_value[1h] offset 1d) > 1
          )
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.job }}: the mean error of sketch {{ $labels.sketch }} is
            {{ $value | printf "%.1f" }} times a typical key's total.
          runbook: docs/monitoring.md#ksketchaccuracydegraded

      - alert: KsketchCoverageLow
        # Allow one percentage point for the calibration, plus four standard errors of the sample.
        expr: |
          min by (job, sketch) (
            ksketch_audit_coverage_ratio < ksketch_confidence_ratio - 0.01 - 4 * sqrt(
              ksketch_confidence_ratio * (1 - ksketch_confidence_ratio) / ksketch_audit_sample_keys
            )
          )
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.job }}: only {{ $value | humanizePercentage }} of the intervals of sketch
            {{ $labels.sketch }} hold.
          runbook: docs/monitoring.md#ksketchcoveragelow

      - alert: KsketchPartitionStuck
        expr: |
          count by (job, sketch) (
            max by (job, sketch, topic, partition) (ksketch_lag_records) > 0
              unless max by (job, sketch, topic, partition) (rate(ksketch_records_total[2m])) > 0
          ) and on (job) ksketch_kafka_up == 1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.job }}: in {{ $value }} of the partitions of sketch {{ $labels.sketch }},
            records are waiting and none is being counted.
          runbook: docs/monitoring.md#ksketchpartitionstuck

      - alert: KsketchLagGrowing
        # Compares a partition's lowest recent lag with its highest lag ten minutes earlier. So the
        # alert ignores the fluctuations of a busy topic, and a backlog that is shrinking.
        expr: |
          sum by (job, sketch) (
            min by (job, sketch, topic, partition) (min_over_time(ksketch_lag_records[5m]))
              - max by (job, sketch, topic, partition) (max_over_time(ksketch_lag_records[5m] offset 10m))
              > 0
          )
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }}: sketch {{ $labels.sketch }} is falling further behind its topics."
          runbook: docs/monitoring.md#ksketchlaggrowing

      - alert: KsketchCheckpointStale
        expr: |
          max by (job, sketch) (
            ksketch_checkpoint_age_seconds
              > on (job, instance) group_left () 2 * ksketch_checkpoint_interval_seconds + 60
          )
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.job }}: a shard of sketch {{ $labels.sketch }} has gone unsaved for
            {{ $value | humanizeDuration }}.
          runbook: docs/monitoring.md#ksketchcheckpointstale

      - alert: KsketchRecordsRejected
        # rate() would miss the first bad records of a reason, which may be the only ones. The count
        # in the merged view includes them, and survives a worker's restart. A rebuild resets that
        # count, so the second expression uses the workers' counters to cover that case.
        expr: |
          max by (job, sketch, reason) (ksketch_view_rejected_records) - (
            max by (job, sketch, reason) (max_over_time(ksketch_view_rejected_records[1h] offset 15m))
              or 0 * max by (job, sketch, reason) (ksketch_view_rejected_records)
          ) > 0
          or round(sum by (job, sketch, reason) (increase(ksketch_rejected_records_total[15m]))) > 0
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.job }}: sketch {{ $labels.sketch }} has recently rejected
            {{ $value | humanize }} records as {{ $labels.reason }}.
          runbook: docs/monitoring.md#ksketchrecordsrejected

      - alert: KsketchGapAccepted
        expr: |
          sum by (job, sketch) (max by (job, sketch, cause) (ksketch_view_gaps))
            > sum by (job, sketch) (
              min by (job, sketch, cause) (min_over_time(ksketch_view_gaps[1h]))
            )
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }}: sketch {{ $labels.sketch }} has continued past lost records."
          runbook: docs/monitoring.md#ksketchgapaccepted
