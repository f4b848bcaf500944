{{- $services := dict "objects" (list "osd" 6800) "admin" (list "monitor" 6789) }}
{{- if .Values.gateway.enabled }}{{ $_ := set $services "s3" (list "gateway" 7480) }}{{ end }}
{{- range $name, $daemon := $services }}
{{- $values := get $.Values.service $name }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "shoal.metadata" (list $ (first $daemon) $name) | nindent 2 }}
  {{- with $values.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $values.type }}
  selector: {{- include "shoal.selector" (list $ (first $daemon)) | nindent 4 }}
  ports:
    # Not named http, which would make a service mesh parse the binary protocol on the same port.
    - {name: tcp, protocol: TCP, port: {{ last $daemon }}, targetPort: http}
{{- end }}
