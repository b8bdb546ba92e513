# Leave this file out if Grafana already has your Prometheus.
apiVersion: 1
datasources:
  - name: Prometheus
    uid: ksketch-prometheus
    type: prometheus
    access: proxy
    url: $PROMETHEUS_URL # from Grafana's environment
    jsonData:
      timeInterval: 15s # the scrape interval, from which Grafana computes its rate interval
