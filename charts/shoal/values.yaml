# docs/kubernetes.md has the procedures that go with these values.

image:
  # No registry has this image. `deploy/image` makes it, and `deploy/kind` or `deploy/minikube`
  # loads it. For any other cluster, push it to a registry of yours.
  repository: localhost/shoal
  # Empty for the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets.
  pullSecrets: []

# Pools by name, each with any of size (3), min_size (2), pg_num (32) and recovery_priority (0).
# `erasure: {k: 4, m: 2}` in place of size makes it erasure-coded, with a min_size of k + 1.
# pg_num and erasure cannot change later. A pool that is taken off this list is not deleted.
# `data: null` leaves the default pool out.
pools:
  data:
    pg_num: 32

# Cluster options by name, as in docs/options.md, such as `mon_osd_down_out_interval: 5m`.
# One that is taken off this list keeps its value; the value `default` resets it.
options: {}

monitor:
  # 1, 3, 5 and so on. A majority must run for the cluster's map to change.
  replicas: 3
  # To lower `replicas`, first remove the monitors that go, and then give the present number here.
  shrinkFrom: 0
  # Fixed at installation. An empty class is the cluster's default.
  storage:
    size: 1Gi
    class: ""
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}
  # `preferred` spreads the pods over nodes and zones as far as it can. With `required`, no two
  # share a node, and any that find none wait.
  spread: preferred
  # These two replace the ones for every pod, below.
  nodeSelector: {}
  tolerations: []
  # A podAntiAffinity here replaces `spread`.
  affinity: {}

osd:
  # At least the size of the largest pool. Raising it restarts no pod.
  replicas: 4
  # To lower `replicas`, first empty the OSDs that go, and then give the present number here.
  shrinkFrom: 0
  # Fixed at installation. The size of its claim is an OSD's capacity, and sets its share of the data.
  storage:
    size: 10Gi
    class: ""
  resources:
    requests: {cpu: 50m, memory: 160Mi}
    # A busy OSD uses up to about 150 MiB. Large objects in flight may take 700 MiB more.
    limits: {memory: 1Gi}
  # As for the monitors.
  spread: preferred
  nodeSelector: {}
  tolerations: []
  affinity: {}

# S3, as in docs/s3.md.
gateway:
  enabled: true
  replicas: 2
  # It is made with up to 3 copies and 32 PGs, unless `pools` declares it otherwise.
  pool: s3
  # Made when a gateway starts. One that is taken off this list is not deleted.
  buckets: []
  # One of `pools`, such as an erasure-coded one, where new buckets keep objects over 512 KiB.
  dataPool: ""
  # The same for single buckets, new or not, as in `archive: cold`. These are made too.
  bucketPools: {}
  # Under each, BUCKET.DOMAIN is a bucket's own host. You provide the DNS.
  domains: []
  # A Secret of yours with the first key, as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. If empty,
  # the chart makes one, as it does for `auth`.
  existingSecret: ""
  # A Secret of type kubernetes.io/tls, for the gateways themselves to serve HTTPS. An Ingress must
  # then be told to use HTTPS for its backend.
  tlsSecret: ""
  # For each pod. Each may hold about 1.5 MiB, and one that waits its turn less.
  maxRequests: 256
  resources:
    requests: {cpu: 50m, memory: 48Mi}
    limits: {memory: 768Mi}
  # These two replace the ones for every pod, below.
  nodeSelector: {}
  tolerations: []
  ingress:
    enabled: false
    className: ""
    # Such as s3.example.com.
    host: ""
    # Also routes *.HOST, for virtual-host addressing.
    bucketHosts: false
    tlsSecret: ""
    # Lift your controller's limit on bodies, and turn off its buffering of them. /metrics needs
    # no key, so block that path if the host is public.
    annotations: {}

# Two small pods, which apply `pools` and `options` and tell node drains which OSDs may go.
steward:
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}

auth:
  # A Secret of yours with the keys `cluster-secret` and `admin-token`, each of at least 24
  # characters. If empty, the chart makes one, and keeps it through upgrades and uninstalls.
  # Tools that render with `helm template`, such as Argo CD, need one of yours.
  existingSecret: ""

tls:
  # A Secret of type kubernetes.io/tls, to serve the HTTP APIs over HTTPS. Traffic between the
  # daemons is encrypted with or without it.
  existingSecret: ""

# The Services for objects (port 6800), the admin API (port 6789) and S3 (port 7480).
service:
  objects: {type: ClusterIP, annotations: {}}
  admin: {type: ClusterIP, annotations: {}}
  s3: {type: ClusterIP, annotations: {}}

networkPolicy:
  # Admits only the release's own pods, and `clients`.
  enabled: false
  # NetworkPolicy peers, such as `- podSelector: {matchLabels: {app: web}}`. List your Prometheus too.
  clients: []

rbac:
  # With false, the chart makes nothing outside its namespace. OSDs then know their host but not
  # their zone, and a drain may have to wait for its node's turn.
  readNodes: true

# docs/monitoring.md explains these.
monitoring:
  # A small Prometheus and Grafana of the release's own, with the dashboards and alerts. They are
  # for trials: they keep nothing when their pods are replaced, and send no notifications.
  bundled:
    enabled: false
    prometheus:
      image: prom/prometheus:v3.5.0
      # It keeps less if that would take more than 512 MiB.
      retention: 2d
      resources:
        requests: {cpu: 50m, memory: 128Mi}
        limits: {memory: 512Mi}
    grafana:
      image: grafana/grafana:11.6.3
      resources:
        requests: {cpu: 50m, memory: 128Mi}
        limits: {memory: 512Mi}
  # The prometheus.io/ annotations on the pods. A change restarts the daemons.
  scrapeAnnotations: true
  # ConfigMaps for the dashboard sidecar of your own Grafana. One release for each Grafana is enough.
  dashboards:
    enabled: true
    labels: {grafana_dashboard: "1"}
    annotations: {}
  # These two are for the Prometheus Operator. Give them the labels that your Prometheus selects.
  serviceMonitor:
    enabled: false
    interval: 15s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  # Where your people can read that page. Each alert links to a heading in it.
  runbookUrl: docs/troubleshooting.md

# An experiment runs once, in the install or upgrade that changes any of the first four values.
# Helm waits for it, and fails if it does. It stops and wipes daemons of this release.
chaos:
  # restart-osd, lose-osd, wipe-osd, kill-leader or random. Empty for none.
  experiment: ""
  # Repeats the choices of an earlier run. Empty for a new seed.
  seed: ""
  # How long `random` goes on. Give Helm a --timeout well beyond it.
  duration: 2m
  # Any new value runs the same experiment again.
  run: ""
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 256Mi}

# The rest is for every pod.

# A level, or a list such as `info,shoal_osd=debug`.
log: info
nodeSelector: {}
tolerations: []
priorityClassName: ""
# A change restarts the daemons, one monitor and one OSD at a time.
podAnnotations: {}
# Where the platform assigns ids, as OpenShift does, set the three ids to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
