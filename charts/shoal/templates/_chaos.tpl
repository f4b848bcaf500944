{{/* Values pass through JSON, after which a large integer would print as 1.2e+07. */}}
{{- define "shoal.text" -}}
{{- if kindIs "float64" . }}{{ toJson . }}{{ else if not (kindIs "invalid" .) }}{{ . }}{{ end -}}
{{- end -}}

{{/* What is asked for, or nothing. */}}
{{- define "shoal.chaosRequest" -}}
{{- with .Values.chaos }}{{ if .experiment -}}
{{ .experiment }} seed={{ include "shoal.text" .seed }} duration={{ .duration }} run={{ include "shoal.text" .run }}
{{- end }}{{ end -}}
{{- end -}}

{{/* The request of the last revision that succeeded, which is the one that --reuse-values repeats. */}}
{{- define "shoal.chaosRecord" -}}
{{- if .Release.IsUpgrade -}}
{{- dig "data" "request" "" (lookup "v1" "ConfigMap" .Release.Namespace (printf "%s-chaos" (include "shoal.name" .))) -}}
{{- end -}}
{{- end -}}

{{/* Helm never removes hooks, nor all that a failed upgrade made, so these go with the OSDs. */}}
{{- define "shoal.chaosOwner" -}}
{{- with (lookup "apps/v1" "StatefulSet" .Release.Namespace (printf "%s-osd" (include "shoal.name" .))).metadata -}}
ownerReferences:
  - {apiVersion: apps/v1, kind: StatefulSet, name: {{ .name }}, uid: {{ quote .uid }}}
{{- end -}}
{{- end -}}
