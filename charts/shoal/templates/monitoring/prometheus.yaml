{{- define "shoal.prometheus.config" -}}
global: {scrape_interval: 5s, evaluation_interval: 15s}
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: shoal
    # By the names of the headless Services, which need no account and have pods that are not ready.
    file_sd_configs:
      - {files: [targets.json], refresh_interval: 10s}
    dns_sd_configs:
      - {names: [{{ include "shoal.name" . }}-steward], type: A, port: 6900, refresh_interval: 10s}
      {{- if .Values.gateway.enabled }}
      - {names: [{{ include "shoal.name" . }}-gateway], type: A, port: 7480, refresh_interval: 10s}
      {{- end }}
    relabel_configs:
      - {target_label: namespace, replacement: {{ quote .Release.Namespace }}}
      - {target_label: release, replacement: {{ quote .Release.Name }}}
      - {source_labels: [__meta_dns_name], regex: .+-(.+), target_label: component}
      - {source_labels: [pod], regex: (.+), target_label: instance}
{{ end -}}

{{- define "shoal.prometheus.targets" -}}
{{- $targets := list -}}
{{- range $component, $port := dict "monitor" 6789 "osd" 6800 -}}
{{- range $pod := include "shoal.pods" (list $ $component) | splitList "," -}}
{{- $address := printf "%s.%s-%s:%d" $pod (include "shoal.name" $) $component $port -}}
{{- $targets = append $targets (dict "targets" (list $address) "labels" (dict "pod" $pod "component" $component)) -}}
{{- end -}}
{{- end -}}
{{- toJson $targets -}}
{{- end -}}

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
{{ include "shoal.bundled" (dict
  "root" . "component" "prometheus" "port" 9090 "readiness" "/-/ready"
  "files" (dict "prometheus.yaml" (include "shoal.prometheus.config" .) "alerts.yaml" (include "shoal.alerts" .))
  "watchedFiles" (dict "targets.json" (include "shoal.prometheus.targets" .))
  "container" (include "shoal.prometheus.container" .)
  "volumes" (printf "- {name: config, configMap: {name: %s-prometheus}}" (include "shoal.name" .))) }}
{{- end }}
