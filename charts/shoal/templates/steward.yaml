{{- $it := list . "steward" -}}
{{- $name := include "shoal.name" . -}}
{{- $checksum := dict "shoal/settings" (include "shoal.settings" . | sha256sum) -}}
{{- $daemon := dict "root" . "component" "steward" "port" 6900 "annotations" $checksum -}}
{{- if or .Values.monitoring.serviceMonitor.enabled .Values.monitoring.bundled.enabled -}}
{{ include "shoal.headlessService" $daemon }}
---
{{ end -}}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "shoal.metadata" $it | nindent 2 }}
spec:
  # Two, so that a lost node leaves one to take back a permission to evict.
  replicas: 2
  # An old one serves drains until a new one has applied its settings.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  revisionHistoryLimit: 1
  selector:
    matchLabels: {{- include "shoal.selector" $it | nindent 6 }}
  template:
    metadata:
      {{- include "shoal.scrapedPod" $daemon | nindent 6 }}
    spec:
      {{- include "shoal.podSpec" $it | nindent 6 }}
      affinity: {{- include "shoal.spread" $it | nindent 8 }}
      containers:
        - {{ include "shoal.container" $it | indent 10 | trim }}
          args:
            - steward
            - --osd-set={{ $name }}-osd
            - --settings=/config/settings.json
            - --listen=0.0.0.0:6900
          ports:
            - {name: http, protocol: TCP, containerPort: 6900}
          {{- include "shoal.probes" "/readyz" | nindent 10 }}
          volumeMounts:
            - {name: config, mountPath: /config, readOnly: true}
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
