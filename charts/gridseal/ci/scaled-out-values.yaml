# Replicas on PostgreSQL, several stations with a standby, and monitoring.
registry:
  replicas: 2
  database: {secret: postgres}
providers:
  - name: provider
    database: {secret: postgres}
    autoscaling: {minReplicas: 2, maxReplicas: 6}
aggregators:
  - name: east
  - name: west
gateways:
  - {name: tower, upstream: harbour}
  - name: harbour
    upstream: west
    standby: east
    service: {type: LoadBalancer, externalTrafficPolicy: Local}
    persistence: {size: 20Gi, storageClass: fast}
    extraArgs: [--outbox-mib=8192]
operators:
  - {name: admin, role: admin}
  - {name: billing, role: read-only}
defaults:
  extraEnv:
    - {name: GRIDSEAL_LOG_FORMAT, value: json}
networkPolicy:
  metricsFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
serviceMonitor: {enabled: true}
prometheusRule: {enabled: true}
