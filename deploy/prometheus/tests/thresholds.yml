# Cases for the example alert on a key's total.
rule_files: [../threshold-alerts.yml]
evaluation_interval: 1m
tests:
  - name: a key fires once, while the workers take turns to lead and it is both watched and on top
    interval: 1m
    input_series:
      - series: 'ksketch_view_updates{job="ksketch",instance="a",sketch="default"}'
        values: 10 10 30 30 50 50 70 70 90 90
      - series: 'ksketch_view_updates{job="ksketch",instance="b",sketch="default"}'
        values: 0 20 20 40 40 60 60 80 80 100
      - series: 'ksketch_top_key_low{job="ksketch",instance="a",sketch="default",order="largest",key="k"}'
        values: 1000x1 1200x7
      - series: 'ksketch_top_key_low{job="ksketch",instance="b",sketch="default",order="largest",key="k"}'
        values: 1000x1 1100x7
      - series: 'ksketch_watched_key_low{job="ksketch",instance="b",sketch="default",key="k"}'
        values: 1000x1 1100x7
    alert_rule_test:
      - { alertname: KsketchKeyAboveThreshold, eval_time: 6m, exp_alerts: [] }
      - alertname: KsketchKeyAboveThreshold
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch, sketch: default, key: k }
            exp_annotations:
              summary: 'ksketch: in sketch default, the total of key "k" is at least 1100.'
              runbook: docs/monitoring.md#ksketchkeyabovethreshold

  - name: an estimate alone, a frozen worker's old total and another sketch are quiet
    interval: 1m
    input_series:
      - series: 'ksketch_view_updates{job="ksketch",instance="a",sketch="default"}'
        values: 20+10x10
      - series: 'ksketch_top_key_estimate{job="ksketch",instance="a",sketch="default",order="largest",key="k"}'
        values: 1100x10
      - series: 'ksketch_top_key_low{job="ksketch",instance="a",sketch="default",order="largest",key="k"}'
        values: 900x10
      - series: 'ksketch_view_updates{job="ksketch",instance="frozen",sketch="default"}'
        values: 10x10
      - series: 'ksketch_top_key_low{job="ksketch",instance="frozen",sketch="default",order="largest",key="k"}'
        values: 5000x10
      - series: 'ksketch_view_updates{job="ksketch",instance="a",sketch="other"}'
        values: 20+10x10
      - series: 'ksketch_top_key_low{job="ksketch",instance="a",sketch="other",order="largest",key="k"}'
        values: 5000x10
    alert_rule_test:
      - { alertname: KsketchKeyAboveThreshold, eval_time: 10m, exp_alerts: [] }

  - name: a watched key of a small deployment fires beside a large deployment
    interval: 1m
    input_series:
      - series: 'ksketch_view_updates{job="ksketch-large",instance="a",sketch="default"}'
        values: 1000000x10
      - series: 'ksketch_view_updates{job="ksketch-small",instance="b",sketch="default"}'
        values: 10x10
      - series: 'ksketch_watched_key_low{job="ksketch-small",instance="b",sketch="default",key="k"}'
        values: 1001x10
    alert_rule_test:
      - alertname: KsketchKeyAboveThreshold
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, job: ksketch-small, sketch: default, key: k }
            exp_annotations:
              summary: 'ksketch-small: in sketch default, the total of key "k" is at least 1001.'
              runbook: docs/monitoring.md#ksketchkeyabovethreshold
