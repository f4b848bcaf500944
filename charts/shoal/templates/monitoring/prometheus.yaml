{{- define "shoal.prometheus.config" -}}
global: {scrape_interval: 5s, evaluation_interval: 15s}
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: shoal
    # Pods rather than endpoints, so that those that are not ready are scraped too.
    kubernetes_sd_configs:
      - role: pod
        namespaces: {names: [{{ quote .Release.Namespace }}]}
        selectors:
          - role: pod
            label: app.kubernetes.io/name=shoal,app.kubernetes.io/instance={{ .Release.Name }}
    relabel_configs:
      - {action: keep, source_labels: [__meta_kubernetes_pod_container_name], regex: monitor|osd|steward}
      - {action: keep, source_labels: [__meta_kubernetes_pod_container_port_name], regex: http}
      {{- include "shoal.targetLabels" . | nindent 6 }}
{{ end -}}

{{- define "shoal.prometheus.container" -}}
args:
  - --config.file=/config/prometheus.yaml
  - --storage.tsdb.path=/prometheus
  - --storage.tsdb.retention.time={{ .Values.monitoring.bundled.prometheus.retention }}
  - --storage.tsdb.retention.size=512MB
volumeMounts:
  - {name: data, mountPath: /prometheus}
  - {name: config, mountPath: /config, readOnly: true}
{{- end -}}

{{- if .Values.monitoring.bundled.enabled -}}
{{ include "shoal.account" (dict "root" . "component" "prometheus") }}
---
{{ include "shoal.bundled" (dict
  "root" . "component" "prometheus" "port" 9090 "readiness" "/-/ready"
  "files" (dict "prometheus.yaml" (include "shoal.prometheus.config" .) "alerts.yaml" (include "shoal.alerts" .))
  "container" (include "shoal.prometheus.container" .)
  "volumes" (printf "- {name: config, configMap: {name: %s-prometheus}}" (include "shoal.name" .))) }}
{{- end }}
