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
      # The operator adds `namespace` and `pod`.
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_instance], targetLabel: release}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component], targetLabel: component}
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_name], targetLabel: instance}
{{- end }}{{ end }}
{{- with .Values.monitoring.prometheusRule }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "shoal.selectedMetadata" (dict "root" $ "component" "monitoring" "name" "alerts" "labels" .labels) | nindent 2 }}
spec: {{- include "shoal.alerts" $ | nindent 2 }}
{{- end }}{{ end }}
