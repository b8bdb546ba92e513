# Cases for the alerts on the workers.
rule_files: [../alerts.yml]
evaluation_interval: 1m
tests:
  - name: one worker of two is enough, and then it dies too
    interval: 1m
    input_series:
      - series: 'up{job="ksketch",instance="a"}'
        values: 1x4 0x25
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 1x4 stale
      - series: 'up{job="ksketch",instance="b"}'
        values: 1x14 0x15
      - series: 'ksketch_kafka_up{job="ksketch",instance="b"}'
        values: 1x14 stale
    alert_rule_test:
      - { alertname: KsketchNoWorkerUp, eval_time: 14m, exp_alerts: [] }
      - { alertname: KsketchNoWorkerUp, eval_time: 17m, exp_alerts: [] }
      - alertname: KsketchNoWorkerUp
        eval_time: 18m
        exp_alerts:
          - exp_labels: { severity: critical, job: ksketch }
            exp_annotations:
              summary: "ksketch: no worker is up and connected to Kafka."
              runbook: docs/monitoring.md#ksketchnoworkerup

  - name: a worker that has lost Kafka is not up, until Kafka is back
    interval: 1m
    input_series:
      - series: 'up{job="ksketch",instance="a"}'
        values: 1x20
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 1x4 0x5 1x9
    alert_rule_test:
      - alertname: KsketchNoWorkerUp
        eval_time: 9m
        exp_alerts:
          - exp_labels: { severity: critical, job: ksketch }
            exp_annotations:
              summary: "ksketch: no worker is up and connected to Kafka."
              runbook: docs/monitoring.md#ksketchnoworkerup
      - { alertname: KsketchNoWorkerUp, eval_time: 11m, exp_alerts: [] }

  - name: a crash loop is not up, though every scrape finds a worker
    interval: 1m
    input_series:
      - series: 'up{job="ksketch",instance="a"}'
        values: 1x10
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 1x10
      - series: 'process_start_time_seconds{job="ksketch",instance="a"}'
        values: -5+60x10
    alert_rule_test:
      - alertname: KsketchNoWorkerUp
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, job: ksketch }
            exp_annotations:
              summary: "ksketch: no worker is up and connected to Kafka."
              runbook: docs/monitoring.md#ksketchnoworkerup

  - name: a restart is quiet
    interval: 1m
    input_series:
      - series: 'up{job="ksketch",instance="a"}'
        values: 1x4 0 1x9
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 1x4 stale 1x9
      - series: 'process_start_time_seconds{job="ksketch",instance="a"}'
        values: -900x4 stale 350x9
    alert_rule_test:
      - { alertname: KsketchNoWorkerUp, eval_time: 6m, exp_alerts: [] }
      - { alertname: KsketchNoWorkerUp, eval_time: 8m, exp_alerts: [] }
      - { alertname: KsketchNoWorkerUp, eval_time: 9m, exp_alerts: [] }

  - name: a job of any name whose targets have gone fires, next to a healthy one
    interval: 1m
    input_series:
      - series: 'ksketch_kafka_up{job="shop",instance="a"}'
        values: 1x4 stale
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 1x60
    alert_rule_test:
      - { alertname: KsketchNoWorkerUp, eval_time: 4m, exp_alerts: [] }
      - alertname: KsketchNoWorkerUp
        eval_time: 60m
        exp_alerts:
          - exp_labels: { severity: critical, job: shop }
            exp_annotations:
              summary: "shop: no worker is up and connected to Kafka."
              runbook: docs/monitoring.md#ksketchnoworkerup

  - name: a Prometheus that has never seen a worker says so
    interval: 1m
    input_series:
      - series: 'up{job="node",instance="a"}'
        values: 1x5
    alert_rule_test:
      - alertname: KsketchNoWorkerUp
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "ksketch: no worker is up and connected to Kafka."
              runbook: docs/monitoring.md#ksketchnoworkerup

  - name: one stopped plugin among two fires
    interval: 1m
    input_series:
      - series: 'ksketch_plugin_up{job="ksketch",instance="a"}'
        values: 1x4 0x5
      - series: 'ksketch_plugin_up{job="ksketch",instance="b"}'
        values: 1x10
    alert_rule_test:
      - { alertname: KsketchPluginStopped, eval_time: 4m, exp_alerts: [] }
      - alertname: KsketchPluginStopped
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, job: ksketch }
            exp_annotations:
              summary: "ksketch: a failure has stopped the plugin in a host application."
              runbook: docs/monitoring.md#ksketchpluginstopped

  - name: growing lag fires through a move, and while another partition catches up
    interval: 1m
    input_series:
      - series: 'ksketch_lag_records{job="ksketch",instance="a",sketch="s",topic="t",partition="0"}'
        values: 0x19 100+100x9 stale
      - series: 'ksketch_lag_records{job="ksketch",instance="b",sketch="s",topic="t",partition="0"}'
        values: _x30 1100+100x20
      - series: 'ksketch_lag_records{job="ksketch",instance="a",sketch="s",topic="t",partition="1"}'
        values: 900000-10000x50
    alert_rule_test:
      - { alertname: KsketchLagGrowing, eval_time: 19m, exp_alerts: [] }
      - { alertname: KsketchLagGrowing, eval_time: 29m, exp_alerts: [] }
      - alertname: KsketchLagGrowing
        eval_time: 36m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: sketch s is falling further behind its topics."
              runbook: docs/monitoring.md#ksketchlaggrowing

  - name: a backlog that is being worked off is quiet
    interval: 1m
    input_series:
      - series: 'ksketch_lag_records{job="ksketch",instance="a",sketch="s",topic="t",partition="0"}'
        values: 0x14 900000-20000x45
    alert_rule_test:
      - { alertname: KsketchLagGrowing, eval_time: 25m, exp_alerts: [] }
      - { alertname: KsketchLagGrowing, eval_time: 29m, exp_alerts: [] }
      - { alertname: KsketchLagGrowing, eval_time: 30m, exp_alerts: [] }
      - { alertname: KsketchLagGrowing, eval_time: 35m, exp_alerts: [] }
      - { alertname: KsketchLagGrowing, eval_time: 60m, exp_alerts: [] }

  - name: a topic that becomes busy is quiet
    interval: 1m
    input_series:
      - series: 'ksketch_lag_records{job="ksketch",instance="a",sketch="s",topic="t",partition="0"}'
        values: 0x14 300 900 450 300 900 450 300 900 450 300 900 450 300 900 450 300 900 450 300 900 450 300 900 450 300 900 450
    alert_rule_test:
      - { alertname: KsketchLagGrowing, eval_time: 25m, exp_alerts: [] }
      - { alertname: KsketchLagGrowing, eval_time: 29m, exp_alerts: [] }
      - { alertname: KsketchLagGrowing, eval_time: 30m, exp_alerts: [] }
      - { alertname: KsketchLagGrowing, eval_time: 40m, exp_alerts: [] }

  - name: a shard that cannot be saved fires until it is saved, and a long interval is no fault
    interval: 1m
    input_series:
      - series: 'ksketch_checkpoint_age_seconds{job="ksketch",instance="a",sketch="s",topic="t",partition="0"}'
        values: 9x4 60+60x4 3x5
      - series: 'ksketch_checkpoint_age_seconds{job="ksketch",instance="a",sketch="s",topic="t",partition="1"}'
        values: 0x15
      - series: 'ksketch_checkpoint_interval_seconds{job="ksketch",instance="a"}'
        values: 10x15
      - series: 'ksketch_checkpoint_age_seconds{job="slow",instance="a",sketch="s",topic="t",partition="0"}'
        values: 590x15
      - series: 'ksketch_checkpoint_interval_seconds{job="slow",instance="a"}'
        values: 600x15
    alert_rule_test:
      - { alertname: KsketchCheckpointStale, eval_time: 4m, exp_alerts: [] }
      - { alertname: KsketchCheckpointStale, eval_time: 7m, exp_alerts: [] }
      - alertname: KsketchCheckpointStale
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: a shard of sketch s has gone unsaved for 4m 0s."
              runbook: docs/monitoring.md#ksketchcheckpointstale
      - { alertname: KsketchCheckpointStale, eval_time: 10m, exp_alerts: [] }

  - name: a partition whose lag stands still fires, next to one that is busy and one that is idle
    interval: 1m
    input_series:
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 1x30
      - series: 'ksketch_lag_records{job="ksketch",instance="a",sketch="s",topic="t",partition="0"}'
        values: 0x4 500x14 0x5
      - series: 'ksketch_records_total{job="ksketch",instance="a",sketch="s",topic="t",partition="0"}'
        values: 90x19 590x5
      - series: 'ksketch_lag_records{job="ksketch",instance="a",sketch="s",topic="t",partition="1"}'
        values: 9000x25
      - series: 'ksketch_records_total{job="ksketch",instance="a",sketch="s",topic="t",partition="1"}'
        values: 0+60x25
      - series: 'ksketch_lag_records{job="ksketch",instance="a",sketch="s",topic="t",partition="2"}'
        values: 0x25
      - series: 'ksketch_records_total{job="ksketch",instance="a",sketch="s",topic="t",partition="2"}'
        values: 7x25
    alert_rule_test:
      - { alertname: KsketchPartitionStuck, eval_time: 9m, exp_alerts: [] }
      - alertname: KsketchPartitionStuck
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: ksketch, sketch: s }
            exp_annotations:
              summary: "ksketch: in 1 of the partitions of sketch s, records are waiting and none is being counted."
              runbook: docs/monitoring.md#ksketchpartitionstuck
      - { alertname: KsketchPartitionStuck, eval_time: 20m, exp_alerts: [] }

  - name: an outage of the brokers sets off no alert for each sketch
    interval: 1m
    input_series:
      - series: 'ksketch_kafka_up{job="ksketch",instance="a"}'
        values: 0x20
      - series: 'ksketch_view_complete{job="ksketch",instance="a",sketch="s"}'
        values: 0x20
      - series: 'ksketch_view_age_seconds{job="ksketch",instance="a",sketch="s"}'
        values: 0+60x20
      - series: 'ksketch_checkpoint_interval_seconds{job="ksketch",instance="a"}'
        values: 10x20
      - series: 'ksketch_lag_records{job="ksketch",instance="a",sketch="s",topic="t",partition="0"}'
        values: 500x20
      - series: 'ksketch_records_total{job="ksketch",instance="a",sketch="s",topic="t",partition="0"}'
        values: 90x20
    alert_rule_test:
      - { alertname: KsketchViewIncomplete, eval_time: 20m, exp_alerts: [] }
      - { alertname: KsketchViewStale, eval_time: 20m, exp_alerts: [] }
      - { alertname: KsketchPartitionStuck, eval_time: 20m, exp_alerts: [] }
