{{/* A component's ServiceAccount, Role and RoleBinding. Takes root, component and owner. */}}
{{- define "shoal.account" -}}
{{- $metadata := print (include "shoal.metadata" (list .root .component)) "\n" (.owner | default "") | trim -}}
{{- $name := printf "%s-%s" (include "shoal.name" .root) .component -}}
apiVersion: v1
kind: ServiceAccount
metadata: {{- $metadata | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- $metadata | nindent 2 }}
rules: {{- include (printf "shoal.rules.%s" .component) .root | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ .root.Release.Namespace | quote }}}
{{- end -}}

{{- define "shoal.rules.osd" -}}
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  resourceNames: [{{ include "shoal.osdClaims" . }}]
  verbs: [get]
{{- end -}}

{{/* Kubernetes cannot limit `list` or `create` by name. */}}
{{- define "shoal.rules.steward" -}}
- apiGroups: [""]
  resources: [pods]
  verbs: [list]
- apiGroups: [apps]
  resources: [statefulsets]
  resourceNames: [{{ include "shoal.name" . }}-osd]
  verbs: [get]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  verbs: [create]
- apiGroups: [policy]
  resources: [poddisruptionbudgets]
  resourceNames: [{{ include "shoal.name" . }}-osd]
  verbs: [get, update]
{{- end -}}

{{- define "shoal.rules.chaos" -}}
- apiGroups: [""]
  resources: [pods]
  resourceNames: [{{ include "shoal.pods" (list . "monitor") }},{{ include "shoal.pods" (list . "osd") }}]
  verbs: [get, delete]
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  resourceNames: [{{ include "shoal.osdClaims" . }}]
  verbs: [get, patch, delete]
- apiGroups: [apps]
  resources: [statefulsets]
  resourceNames: [{{ include "shoal.name" . }}-monitor, {{ include "shoal.name" . }}-osd]
  verbs: [get]
- apiGroups: [""]
  resources: [events]
  verbs: [create]
{{- end -}}
