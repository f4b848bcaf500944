{{/* A template that is about one component takes (list $ "component"). */}}

{{/*
What every object's name starts with. It must suit a Service, and leave room for "-monitor" in the
52 characters of a StatefulSet. A name that has to be altered gets a hash, to stay unique.
*/}}
{{- define "shoal.name" -}}
{{- $name := ternary .Release.Name (printf "%s-shoal" .Release.Name) (contains "shoal" .Release.Name) -}}
{{- if regexMatch "^[a-z][a-z0-9-]{0,43}$" $name -}}
{{- $name -}}
{{- else -}}
{{- $stem := regexReplaceAll "^([0-9])" (replace "." "-" $name) "shoal-${1}" -}}
{{- printf "%s-%s" (trunc 35 $stem | trimAll "-") (sha256sum .Release.Name | trunc 8) -}}
{{- end -}}
{{- end -}}

{{- define "shoal.secretName" -}}
{{- .Values.auth.existingSecret | default (include "shoal.name" .) -}}
{{- end -}}

{{- define "shoal.s3SecretName" -}}
{{- .Values.gateway.existingSecret | default (printf "%s-s3" (include "shoal.name" .)) -}}
{{- end -}}

{{- define "shoal.s3Url" -}}
http{{ if .Values.gateway.tlsSecret }}s{{ end }}://{{ include "shoal.name" . }}-s3.{{ .Release.Namespace }}.svc:7480
{{- end -}}

{{- define "shoal.releaseSelector" -}}
app.kubernetes.io/name: shoal
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "shoal.selector" -}}
{{ include "shoal.releaseSelector" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* Pods and claims get only the selector, so that a new chart version alone restarts nothing. */}}
{{- define "shoal.labels" -}}
{{ include "shoal.releaseSelector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "shoal-%s" .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* The name ends in the component, or in a third item if there is one. */}}
{{- define "shoal.metadata" -}}
{{- $ := first . -}}
name: {{ include "shoal.name" $ }}-{{ last . }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "shoal.labels" $ | nindent 2 }}
  app.kubernetes.io/component: {{ index . 1 }}
{{- end -}}

{{/* The names of a daemon's pods, with commas between. */}}
{{- define "shoal.pods" -}}
{{- $ := first . -}}
{{- $component := last . -}}
{{- range $ordinal := until (int (get $.Values $component).replicas) -}}
{{- if $ordinal }},{{ end }}{{ include "shoal.name" $ }}-{{ $component }}-{{ $ordinal }}
{{- end -}}
{{- end -}}

{{- define "shoal.osdClaims" -}}
data-{{ include "shoal.pods" (list . "osd") | replace "," ",data-" }}
{{- end -}}

{{/* Short names, so that the cluster's domain need not be known. */}}
{{- define "shoal.peers" -}}
{{- $suffix := printf ".%s-monitor:6789" (include "shoal.name" .) -}}
{{- include "shoal.pods" (list . "monitor") | replace "," (print $suffix ",") }}{{ $suffix -}}
{{- end -}}

{{/* The pools as JSON, less those that are set to null, and with the gateways'. */}}
{{- define "shoal.pools" -}}
{{- $pools := dict -}}
{{- if .Values.gateway.enabled -}}
{{- $_ := set $pools .Values.gateway.pool (dict "size" (min 3 (int .Values.osd.replicas))) -}}
{{- end -}}
{{- range $name, $pool := .Values.pools -}}
{{- if kindIs "map" $pool }}{{ $_ := set $pools $name $pool }}{{ end -}}
{{- end -}}
{{- toJson $pools -}}
{{- end -}}

{{/* The pool for `helm test` and for the examples in the notes. */}}
{{- define "shoal.firstPool" -}}
{{- $pools := include "shoal.pools" . | fromJson -}}
{{- ternary "data" (keys $pools | sortAlpha | first) (hasKey $pools "data") -}}
{{- end -}}

{{- define "shoal.settings" -}}
{{- dict "pools" (include "shoal.pools" . | fromJson) "options" (.Values.options | default dict) | toPrettyJson -}}
{{- end -}}
