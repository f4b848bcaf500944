{{- $values := .Values.monitoring.dashboards -}}
{{- if or $values.enabled .Values.monitoring.bundled.enabled }}
{{- range $path, $_ := .Files.Glob "monitoring/*.json" }}
{{- $name := printf "dashboard-%s" (base $path | trimSuffix ".json") }}
{{- $labels := ternary dict $values.labels (not $values.enabled) }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "shoal.selectedMetadata" (dict "root" $ "component" "dashboard" "name" $name "labels" $labels) | nindent 2 }}
  {{- with $values.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  # The same name in every release, so that a sidecar gives Grafana one file for each uid.
  shoal-{{ base $path }}: {{ $.Files.Get $path | fromJson | toRawJson | quote }}
{{- end }}
{{- end }}
