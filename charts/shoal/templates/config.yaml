{{- $name := include "shoal.name" . -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "shoal.labels" . | nindent 4 }}
data:
  # Kept out of the pod templates, so that more monitors restart no OSD. Until it restarts, a pod
  # reaches the new ones through the Service.
  monitors: {{ include "shoal.peers" . }},{{ $name }}-admin:6789
  settings.json: {{ include "shoal.settings" . | quote }}
{{- if not .Values.auth.existingSecret }}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace $name).data | default dict }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "shoal.labels" . | nindent 4 }}
  annotations:
    # It stays with the volumes, so that clients still get in after a reinstall.
    helm.sh/resource-policy: keep
type: Opaque
data:
  {{- range list "cluster-secret" "admin-token" }}
  {{ . }}: {{ get $kept . | default (randAlphaNum 43 | b64enc) | quote }}
  {{- end }}
{{- end }}
