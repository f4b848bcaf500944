{{- if .Values.networkPolicy.enabled -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "shoal.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "shoal.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "shoal.releaseSelector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {{- include "shoal.releaseSelector" . | nindent 14 }}
        {{- with .Values.networkPolicy.clients }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      ports:
        - {protocol: TCP, port: 6789}
        - {protocol: TCP, port: 6800}
        - {protocol: TCP, port: 6900}
        - {protocol: TCP, port: 7480}
    {{- if .Values.monitoring.bundled.enabled }}
    - from:
        - podSelector:
            matchLabels: {{- include "shoal.selector" (list . "grafana") | nindent 14 }}
      ports:
        - {protocol: TCP, port: 9090}
    {{- end }}
{{- end }}
