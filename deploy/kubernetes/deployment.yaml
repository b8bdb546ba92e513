# docs/deployment.md explains the memory, the probes and the grace period.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ksketch
  labels:
    app.kubernetes.io/name: ksketch
spec:
  replicas: 2
  # A worker is ready as soon as it joins, which can be just before it is given its partitions.
  minReadySeconds: 15
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels:
      app.kubernetes.io/name: ksketch
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ksketch
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ksketch
      containers:
        - name: worker
          image: ksketch
          args: [run, --config, /etc/ksketch/ksketch.toml]
          env:
            - { name: KSKETCH_LOG_FORMAT, value: json }
          ports:
            - { name: metrics, containerPort: 9753 }
          # Not /readyz: a long restore, or a group that is slow to form, is no reason to restart.
          startupProbe:
            httpGet: { path: /livez, port: metrics }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /livez, port: metrics }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
            terminationGracePeriodSeconds: 10 # a stuck loop takes no last checkpoint
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 1
          resources:
            requests: { cpu: 250m, memory: 640Mi }
            limits: { memory: 640Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # The last line of a worker that stops gives the cause, and `kubectl describe` shows it.
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - { name: config, mountPath: /etc/ksketch, readOnly: true }
            - { name: login, mountPath: /etc/kafka, readOnly: true }
      volumes:
        - name: config
          configMap: { name: ksketch }
        - name: login
          secret: { secretName: ksketch-kafka, optional: true }
