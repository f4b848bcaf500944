{{- with .Values.monitoring.serviceMonitor }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "shoal.selectedMetadata" (dict "root" $ "component" "monitoring" "name" "metrics" "labels" .labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "shoal.releaseSelector" $ | nindent 6 }}
      shoal/metrics: "true"
  endpoints:
    # /metrics takes plain HTTP and no token, even where the rest of the port needs HTTPS.
    - port: tcp
      interval: {{ .interval }}
      relabelings: {{- include "shoal.targetLabels" $ | replace "source_labels" "action: replace, sourceLabels" | replace "target_label" "targetLabel" | nindent 8 }}
{{- end }}{{ end }}
{{- with .Values.monitoring.prometheusRule }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "shoal.selectedMetadata" (dict "root" $ "component" "monitoring" "name" "alerts" "labels" .labels) | nindent 2 }}
spec: {{- include "shoal.alerts" $ | nindent 2 }}
{{- end }}{{ end }}
