# Kafka, two workers, generated traffic, Prometheus and Grafana. See docs/deployment.md.
#   docker compose -f deploy/compose.yaml up --build --wait
# Nothing here requires a login, so every port is published on loopback only.
name: ksketch

x-ksketch: &ksketch
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true # process 1 ignores SIGTERM without a handler, and the feeder installs its handler late
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped # a worker exits after 10 s if it finds no broker at startup

x-worker: &worker
  <<: *ksketch
  command: [run, --config, /etc/ksketch/ksketch.toml]
  volumes:
    - ./compose/ksketch.toml:/etc/ksketch/ksketch.toml:ro
  depends_on:
    topic: { condition: service_completed_successfully }
  stop_grace_period: 60s # enough for the last checkpoint, even while Kafka is down
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - |
        import http.client, sys
        worker = http.client.HTTPConnection("127.0.0.1:9753")
        worker.request("GET", "/readyz")
        reply = worker.getresponse()
        print(reply.read().decode())
        sys.exit(reply.status != 200)
    interval: 5s
    timeout: 5s
    start_period: 60s

services:
  kafka:
    image: &kafka-image apache/kafka:4.1.1
    ports: ["127.0.0.1:9092:9092"]
    environment:
      CLUSTER_ID: a3NrZXRjaC1jb21wb3NlMQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      # The containers connect to INTERNAL, and your own programs to HOST.
      KAFKA_LISTENERS: INTERNAL://0.0.0.0:19092,HOST://0.0.0.0:9092,CONTROLLER://127.0.0.1:19093
      KAFKA_ADVERTISED_LISTENERS: INTERNAL://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INTERNAL:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:19093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      # Kafka's own topics need three brokers by default.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    volumes:
      - kafka:/var/lib/kafka/data
    restart: unless-stopped
    healthcheck:
      # The port opens once the broker can serve. Kafka's own tools would start a JVM each time.
      test: [CMD, bash, -c, ": </dev/tcp/127.0.0.1/19092"]
      interval: 3s
      timeout: 3s
      start_period: 120s

  # Workers create their own three topics, but never an input topic.
  topic:
    image: *kafka-image
    command: >-
      /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092
      --create --if-not-exists --topic stock-moves --partitions 4
    depends_on:
      kafka: { condition: service_healthy }

  worker-1:
    <<: *worker
    ports: ["127.0.0.1:9753:9753"]

  worker-2:
    <<: *worker
    ports: ["127.0.0.1:9754:9753"]

  feeder:
    <<: *ksketch
    entrypoint: [python, /feeder.py]
    command: ["kafka:19092", stock-moves]
    volumes:
      - ./compose/feeder.py:/feeder.py:ro
    depends_on:
      worker-1: { condition: service_healthy }
      worker-2: { condition: service_healthy }

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./compose/targets.yml:/etc/prometheus/targets.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.3.1
    ports: ["127.0.0.1:3000:3000"]
    environment:
      PROMETHEUS_URL: http://prometheus:9090
      GF_AUTH_ANONYMOUS_ENABLED: "true" # as a viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/ksketch/ksketch.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/ksketch.json:/etc/grafana/dashboards/ksketch/ksketch.json:ro
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  kafka:
  prometheus:
