# This Service only lets Prometheus find the workers by DNS. Queries go through Kafka.
apiVersion: v1
kind: Service
metadata:
  name: ksketch
  labels:
    app.kubernetes.io/name: ksketch
spec:
  clusterIP: None
  publishNotReadyAddresses: true # if a worker is not ready, its metrics say why
  selector:
    app.kubernetes.io/name: ksketch
  ports:
    - { name: metrics, port: 9753, targetPort: metrics }
