image:
  # Build it from deploy/Dockerfile, and put it where the cluster can get it.
  repository: gridseal
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
# What the names of all objects begin with; from the release's name if empty.
fullnameOverride: ""

# A Secret with the keys `ca-passphrase`, `join-registry`, and `join-NAME` for each service,
# operator and bridge below. If empty, the chart makes one and keeps it across upgrades. Set it wherever
# manifests are rendered without a cluster, as by `helm template` or Argo CD.
existingSecret: ""

# Listen on IPv6 as well as IPv4. A cluster with IPv6 alone needs it.
ipv6: false

# What holds for every service, unless its own entry has the same key.
defaults:
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 1Gi}
  # Fixed once a service is installed: Kubernetes refuses an upgrade that changes it.
  persistence:
    size: 4Gi
    # The cluster's default if empty.
    storageClass: ""
  # Not for the CA. `allowFrom` is a list of NetworkPolicy peers; anyone if empty. There are also
  # `externalTrafficPolicy`, `ipFamilyPolicy`, `loadBalancerClass` and `nodePort`. Give a gateway or
  # aggregator of type NodePort its own `nodePort`, or TCP and UDP may get different ports.
  # `tcpOnly: true` leaves UDP out, and then the meters must use gRPC.
  service:
    type: ClusterIP
    annotations: {}
    allowFrom: []
  extraArgs: []
  # Such as OTEL_EXPORTER_OTLP_ENDPOINT.
  extraEnv: []
  # Such as a collector's CA certificate.
  extraVolumes: []
  extraVolumeMounts: []
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

# On OpenShift, which chooses them itself, set runAsUser, runAsGroup and fsGroup to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  # Otherwise every start would open the key files to the group.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

ca: {}

# The registry and each entry of the three lists below may have:
#   advertise: HOST:PORT    where meters and others reach it; its Service's name if not set
# Gateways and aggregators also:
#   pollsPerSecond: 1000    how many polls their idle meters may send together
# The registry and providers also:
#   database:               keep everything in PostgreSQL, and have no volume
#     secret: NAME          a Secret that holds the URL
#     urlKey: url
#     caKey: ca.crt         the key of the server's CA certificate in that Secret, if any
#     passphraseKey: phrase the key of a passphrase in that Secret, to encrypt the private keys under;
#                           scale a running service to 0 before you add it
#     schema: NAME          the service's name if not set
#   replicas: 2             needs `database`
# Providers also:
#   autoscaling: {minReplicas: 2, maxReplicas: 6, targetCPUUtilization: 70}
registry: {}

# `upstream` is an aggregator, or for a BAN gateway another gateway. It may be left out while
# there is one aggregator. `standby` is a second upstream, which gets the data while the first is away.
gateways:
  - name: gateway
aggregators:
  - name: aggregator
providers:
  - name: provider

# People who log in with a secret. The role is admin, operator or read-only.
operators:
  - {name: admin, role: admin}

# Each passes one provider's readings, alarms and command results on, under a read-only login of its
# own. An entry may also have any key of `defaults` but `service`. docs/bridges.md says more.
#   - name: home
#     url: mqtts://broker.example:8883   or for a webhook, https://billing.example/gridseal
#     provider: NAME                     if there are several; it cannot change later
#     homeAssistant: true
#     username: gridseal
#     secret:
#       name: NAME                       a Secret, and those of its keys that are needed:
#       password: KEY
#       signingKey: KEY                  a webhook needs it
#       ca: ca.crt
#       cert: tls.crt
#       key: tls.key
bridges: []

networkPolicy:
  enabled: true
  # The NetworkPolicy peers that may scrape metrics.
  metricsFrom: []

# These two need the Prometheus Operator.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
