# A starting point for a cluster of at least six nodes. Make the four Secrets first.
image:
  repository: registry.example.com/storage/shoal
  tag: "0.1.0"

pools:
  data: null
  photos:
    pg_num: 256
  index:
    pg_num: 32
    recovery_priority: 5
  s3:
    pg_num: 128

options:
  mon_osd_down_out_interval: 15m
  nearfull_ratio: 0.8

monitor:
  replicas: 5
  spread: required
  storage:
    size: 5Gi
    class: fast

osd:
  replicas: 6
  spread: required
  storage:
    size: 500Gi
    class: fast
  resources:
    requests:
      cpu: 1
      memory: 1Gi

gateway:
  replicas: 3
  buckets: [backups, media]
  existingSecret: shoal-s3-key
  ingress:
    enabled: true
    className: nginx
    host: s3.example.com
    bucketHosts: true
    tlsSecret: s3-certificate
    annotations:
      nginx.ingress.kubernetes.io/proxy-body-size: "0"
      nginx.ingress.kubernetes.io/proxy-request-buffering: "off"

auth:
  existingSecret: shoal-credentials
tls:
  existingSecret: shoal-certificate

networkPolicy:
  enabled: true
  clients:
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: web
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: ingress-nginx
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: monitoring

# For a kube-prometheus-stack whose release and namespace are both named `monitoring`.
monitoring:
  scrapeAnnotations: false
  serviceMonitor:
    enabled: true
    labels: {release: monitoring}
  prometheusRule:
    enabled: true
    labels: {release: monitoring}
  runbookUrl: https://wiki.example.com/shoal/troubleshooting
