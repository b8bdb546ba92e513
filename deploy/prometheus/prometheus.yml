# A complete configuration. If you already have a Prometheus, copy the job and the rule file.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # Give each deployment its own job, with a name that starts with ksketch. The dashboard
  # and the alerts treat all workers of a job as one deployment.
  - job_name: ksketch
    file_sd_configs:
      - files: [targets.yml]
