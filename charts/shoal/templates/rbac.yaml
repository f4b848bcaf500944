{{- range $component, $verb := dict "osd" "get" "steward" "list" }}
---
{{ include "shoal.account" (dict "root" $ "component" $component) }}
{{- if $.Values.rbac.readNodes }}
{{- $account := printf "%s-%s" (include "shoal.name" $) $component }}
{{- /* No namespace or release has a colon in its name, so two releases cannot clash. */}}
{{- $name := printf "shoal:%s:%s" $.Release.Namespace $account }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels: {{- include "shoal.labels" $ | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [{{ $verb }}]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels: {{- include "shoal.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ quote $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $account }}, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
{{- end }}
