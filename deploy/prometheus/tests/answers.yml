# Cases for the alerts on what replies cover, and their accuracy.
rule_files: [../alerts.yml]
evaluation_interval: 1m
tests:
  - name: a view that is incomplete at the start is quiet, and one that stays so on any worker fires
    interval: 1m
    input_series:
      - series: 'ksketch_view_complete{job="ksketch",instance="a",sketch="s"}'
        values: 0x2 1x6 0x10
      - series: 'ksketch_checkpoints_total{job="ksketch",instance="a",sketch="s"}'
        values: 0+6x20
      - series: 'ksketch_view_complete{job="ksketch",instance="b",sketch="s"}'
        values: 1x20
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 1x20
    alert_rule_test:
      - { alertname: KsketchViewIncomplete, eval_time: 2m, exp_alerts: [] }
      - { alertname: KsketchViewIncomplete, eval_time: 9m, exp_alerts: [] }
      - { alertname: KsketchViewIncomplete, eval_time: 14m, exp_alerts: [] }
      - alertname: KsketchViewIncomplete
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: replies from sketch s are missing a partition."
              runbook: docs/monitoring.md#ksketchviewincomplete

  - name: a view that cannot be built fires
    interval: 1m
    input_series:
      - series: 'ksketch_view_complete{job="ksketch",instance="a",sketch="s"}'
        values: 1x4 stale
      - series: 'ksketch_checkpoints_total{job="ksketch",instance="a",sketch="s"}'
        values: 0+6x20
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 1x20
    alert_rule_test:
      - { alertname: KsketchViewIncomplete, eval_time: 9m, exp_alerts: [] }
      - alertname: KsketchViewIncomplete
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: replies from sketch s are missing a partition."
              runbook: docs/monitoring.md#ksketchviewincomplete

  - name: a partition that no worker counts fires, and a long interval is no fault
    interval: 1m
    input_series:
      - series: 'ksketch_view_age_seconds{job="ksketch",instance="a",sketch="s"}'
        values: 10x4 60+60x10
      - series: 'ksketch_checkpoint_interval_seconds{job="ksketch",instance="a"}'
        values: 10x20
      - series: 'ksketch_view_age_seconds{job="slow",instance="a",sketch="s"}'
        values: 590x20
      - series: 'ksketch_checkpoint_interval_seconds{job="slow",instance="a"}'
        values: 600x20
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 1x20
      - series: 'ksketch_kafka_up{job="slow",instance="a"}'
        values: 1x20
    alert_rule_test:
      - { alertname: KsketchViewStale, eval_time: 10m, exp_alerts: [] }
      - alertname: KsketchViewStale
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: replies from sketch s use a snapshot that is 7m 0s old."
              runbook: docs/monitoring.md#ksketchviewstale

  - name: an error that outgrows the typical total fires, whatever other estimators do
    interval: 1m
    input_series:
      - series: 'ksketch_audit_mean_absolute_error{job="ksketch",instance="a",sketch="s",estimator="auto"}'
        values: 30x19 56x20
      - series: 'ksketch_audit_mean_absolute_error{job="ksketch",instance="a",sketch="s",estimator="median"}'
        values: 500x40
      - series: 'ksketch_audit_mean_absolute_value{job="ksketch",instance="a",sketch="s"}'
        values: 40x40
      - series: 'ksketch_audit_mean_absolute_error{job="ksketch",instance="b",sketch="s",estimator="auto"}'
        values: 30x19 54x20
      - series: 'ksketch_audit_mean_absolute_value{job="ksketch",instance="b",sketch="s"}'
        values: 40x40
    alert_rule_test:
      - { alertname: KsketchAccuracyDegraded, eval_time: 19m, exp_alerts: [] }
      - { alertname: KsketchAccuracyDegraded, eval_time: 34m, exp_alerts: [] }
      - alertname: KsketchAccuracyDegraded
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: the mean error of sketch s is 1.4 times a typical key's total."
              runbook: docs/monitoring.md#ksketchaccuracydegraded

  - name: a sketch that stays crowded stops firing after a day, and fires again when it gets worse
    interval: 5m
    input_series:
      - series: 'ksketch_audit_mean_absolute_error{job="ksketch",instance="a",sketch="s",estimator="auto"}'
        values: 120x287 140x5 160x5
      - series: 'ksketch_audit_mean_absolute_value{job="ksketch",instance="a",sketch="s"}'
        values: 40x300
    alert_rule_test:
      - { alertname: KsketchAccuracyDegraded, eval_time: 24h25m, exp_alerts: [] }
      - alertname: KsketchAccuracyDegraded
        eval_time: 24h45m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: the mean error of sketch s is 4.0 times a typical key's total."
              runbook: docs/monitoring.md#ksketchaccuracydegraded

  - name: exact totals of zero are quiet
    interval: 1m
    input_series:
      - series: 'ksketch_audit_mean_absolute_error{job="ksketch",instance="a",sketch="s",estimator="auto"}'
        values: 0x20
      - series: 'ksketch_audit_mean_absolute_value{job="ksketch",instance="a",sketch="s"}'
        values: 0x20
    alert_rule_test:
      - { alertname: KsketchAccuracyDegraded, eval_time: 20m, exp_alerts: [] }

  - name: at 99% of 4,096 keys the threshold is 97.38%
    interval: 1m
    input_series:
      - series: 'ksketch_audit_coverage_ratio{job="ksketch",instance="a",sketch="s"}'
        values: 0.974x19 0.973x20
      - series: 'ksketch_confidence_ratio{job="ksketch",instance="a",sketch="s"}'
        values: 0.99x40
      - series: 'ksketch_audit_sample_keys{job="ksketch",instance="a",sketch="s"}'
        values: 4096x40
    alert_rule_test:
      - { alertname: KsketchCoverageLow, eval_time: 19m, exp_alerts: [] }
      - { alertname: KsketchCoverageLow, eval_time: 34m, exp_alerts: [] }
      - alertname: KsketchCoverageLow
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: only 97.3% of the intervals of sketch s hold."
              runbook: docs/monitoring.md#ksketchcoveragelow

  - name: two misses among 40 keys are chance
    interval: 1m
    input_series:
      - series: 'ksketch_audit_coverage_ratio{job="ksketch",instance="a",sketch="s"}'
        values: 0.95x20
      - series: 'ksketch_confidence_ratio{job="ksketch",instance="a",sketch="s"}'
        values: 0.99x40
      - series: 'ksketch_audit_sample_keys{job="ksketch",instance="a",sketch="s"}'
        values: 40x40
    alert_rule_test:
      - { alertname: KsketchCoverageLow, eval_time: 20m, exp_alerts: [] }

  - name: a lower confidence promises less
    interval: 1m
    input_series:
      - series: 'ksketch_audit_coverage_ratio{job="ksketch",instance="a",sketch="s"}'
        values: 0.89x20
      - series: 'ksketch_confidence_ratio{job="ksketch",instance="a",sketch="s"}'
        values: 0.9x40
      - series: 'ksketch_audit_sample_keys{job="ksketch",instance="a",sketch="s"}'
        values: 4096x40
    alert_rule_test:
      - { alertname: KsketchCoverageLow, eval_time: 20m, exp_alerts: [] }

  - name: a reason's first burst fires for 15 minutes, and so does the next, counted once
    interval: 1m
    input_series:
      - series: 'ksketch_view_rejected_records{job="ksketch",instance="a",sketch="s",reason="bad_json"}'
        values: _x5 7x34 9x20
      - series: 'ksketch_view_rejected_records{job="ksketch",instance="b",sketch="s",reason="bad_json"}'
        values: _x6 7x34 9x20
    alert_rule_test:
      - { alertname: KsketchRecordsRejected, eval_time: 4m, exp_alerts: [] }
      - alertname: KsketchRecordsRejected
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s, reason: bad_json }
            exp_annotations:
              summary: "ksketch: sketch s has recently rejected 7 records as bad_json."
              runbook: docs/monitoring.md#ksketchrecordsrejected
      - alertname: KsketchRecordsRejected
        eval_time: 19m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s, reason: bad_json }
            exp_annotations:
              summary: "ksketch: sketch s has recently rejected 7 records as bad_json."
              runbook: docs/monitoring.md#ksketchrecordsrejected
      - { alertname: KsketchRecordsRejected, eval_time: 21m, exp_alerts: [] }
      - alertname: KsketchRecordsRejected
        eval_time: 42m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s, reason: bad_json }
            exp_annotations:
              summary: "ksketch: sketch s has recently rejected 2 records as bad_json."
              runbook: docs/monitoring.md#ksketchrecordsrejected
      - { alertname: KsketchRecordsRejected, eval_time: 56m, exp_alerts: [] }

  - name: old rejections are quiet on a new worker
    interval: 1m
    input_series:
      - series: 'ksketch_view_rejected_records{job="ksketch",instance="a",sketch="s",reason="bad_json"}'
        values: 7x29 stale
      - series: 'ksketch_view_rejected_records{job="ksketch",instance="b",sketch="s",reason="bad_json"}'
        values: _x50 7x20
    alert_rule_test:
      - { alertname: KsketchRecordsRejected, eval_time: 29m, exp_alerts: [] }
      - { alertname: KsketchRecordsRejected, eval_time: 50m, exp_alerts: [] }
      - { alertname: KsketchRecordsRejected, eval_time: 66m, exp_alerts: [] }

  - name: rejections fire after a rebuild, though the stored count has fallen
    interval: 1m
    input_series:
      - series: 'ksketch_view_rejected_records{job="ksketch",instance="a",sketch="s",reason="bad_json"}'
        values: 1000x29 0+5x19 95x30
      - series: 'ksketch_rejected_records_total{job="ksketch",instance="a",sketch="s",topic="t",partition="0",reason="bad_json"}'
        values: _x30 0+5x19 95x30
    alert_rule_test:
      - { alertname: KsketchRecordsRejected, eval_time: 29m, exp_alerts: [] }
      - alertname: KsketchRecordsRejected
        eval_time: 48m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s, reason: bad_json }
            exp_annotations:
              summary: "ksketch: sketch s has recently rejected 75 records as bad_json."
              runbook: docs/monitoring.md#ksketchrecordsrejected
      - { alertname: KsketchRecordsRejected, eval_time: 66m, exp_alerts: [] }

  - name: a new gap fires for an hour, also on a new worker, and an old one is quiet
    interval: 1m
    input_series:
      - series: 'ksketch_view_gaps{job="ksketch",instance="a",sketch="s",cause="retention"}'
        values: 2x9 stale
      - series: 'ksketch_view_gaps{job="ksketch",instance="b",sketch="s",cause="retention"}'
        values: _x12 3x70
    alert_rule_test:
      - { alertname: KsketchGapAccepted, eval_time: 9m, exp_alerts: [] }
      - alertname: KsketchGapAccepted
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: sketch s has continued past lost records."
              runbook: docs/monitoring.md#ksketchgapaccepted
      - { alertname: KsketchGapAccepted, eval_time: 70m, exp_alerts: [] }
