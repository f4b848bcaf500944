{{- $values := .Values.gateway.ingress -}}
{{- if and .Values.gateway.enabled $values.enabled -}}
{{- $host := required "gateway.ingress.host is empty; give a name such as s3.example.com" $values.host -}}
{{- $hosts := ternary (list $host (print "*." $host)) (list $host) $values.bucketHosts -}}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "shoal.metadata" (list . "gateway" "s3") | nindent 2 }}
  {{- with $values.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with $values.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $values.tlsSecret }}
  tls:
    - {secretName: {{ quote . }}, hosts: {{ toJson $hosts }}}
  {{- end }}
  rules:
    {{- range $hosts }}
    - host: {{ quote . }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "shoal.name" $ }}-s3, port: {number: 7480}}
    {{- end }}
{{- end }}
