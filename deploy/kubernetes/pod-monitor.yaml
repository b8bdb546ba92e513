# For the Prometheus Operator. It scrapes every running pod, ready or not.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: ksketch
  labels: # add the labels that your Prometheus's podMonitorSelector requires
    app.kubernetes.io/name: ksketch
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: ksketch
  podMetricsEndpoints:
    - port: metrics
      path: /metrics
      interval: 15s
      # The dashboard and the alerts treat each job as one deployment.
      relabelings:
        - action: replace
          sourceLabels: [__meta_kubernetes_namespace]
          targetLabel: job
          replacement: ksketch-$1
