{{- $it := list . "test" -}}
apiVersion: v1
kind: Pod
metadata:
  {{- include "shoal.metadata" $it | nindent 2 }}
  {{- /* It stays afterwards, because `helm test --logs` fails without it. */}}
  {{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
  annotations: {{- merge $hook (.Values.podAnnotations | default dict) | toYaml | nindent 4 }}
spec:
  {{- include "shoal.podSpec" $it | nindent 2 }}
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  containers:
    - {{ include "shoal.container" $it | indent 6 | trim }}
      args: [check, {{ printf "--pool=%s" (include "shoal.firstPool" .) | quote }}]
