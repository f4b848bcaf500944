{{/* What the pods have in common. Each of these takes (list $ "component"). */}}

{{- define "shoal.podSpec" -}}
{{- $ := first . -}}
{{- $component := last . -}}
{{- $own := get $.Values $component | default dict -}}
{{- $callsKubernetes := has $component (list "osd" "steward" "chaos") -}}
{{- if $callsKubernetes -}}
serviceAccountName: {{ include "shoal.name" $ }}-{{ $component }}
{{ end -}}
automountServiceAccountToken: {{ $callsKubernetes }}
# A Service's variables, such as SHOAL_ADMIN_PORT, could be taken for flags.
enableServiceLinks: false
dnsConfig:
  options:
    # A lost packet would otherwise cost five seconds.
    - {name: timeout, value: "2"}
securityContext: {{- toYaml $.Values.podSecurityContext | nindent 2 }}
{{- with $.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- with $.Values.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{- with $own.nodeSelector | default $.Values.nodeSelector }}
nodeSelector: {{- toYaml . | nindent 2 }}
{{- end }}
{{- with $own.tolerations | default $.Values.tolerations }}
tolerations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{/* It ends with the environment, which lets `kubectl exec POD -- shoal status` work. */}}
{{- define "shoal.container" -}}
{{- $ := first . -}}
{{- $component := last . -}}
name: {{ $component }}
image: {{ printf "%s:%s" $.Values.image.repository ($.Values.image.tag | default $.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $.Values.image.pullPolicy }}
{{ include "shoal.confinement" . }}
resources: {{- toYaml (get $.Values $component | default $.Values.steward).resources | nindent 2 }}
env:
  - name: SHOAL_LOG
    value: {{ quote $.Values.log }}
  - name: SHOAL_MONITORS
    valueFrom:
      configMapKeyRef: {name: {{ include "shoal.name" $ }}, key: monitors}
  - name: SHOAL_TOKEN
    valueFrom:
      secretKeyRef: {name: {{ include "shoal.secretName" $ | quote }}, key: admin-token}
  - name: SHOAL_POD
    valueFrom:
      fieldRef: {fieldPath: metadata.name}
{{- end -}}

{{- define "shoal.confinement" -}}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end -}}

{{/* Takes the path that tells readiness. /healthz fails only if the process is stuck. */}}
{{- define "shoal.probes" -}}
# A start may take any time, so this gives up only after 68 years.
startupProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 1
  timeoutSeconds: 3
  failureThreshold: 2147483647
livenessProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 10
  timeoutSeconds: 10
  failureThreshold: 12
readinessProbe:
  httpGet: {path: {{ quote . }}, port: http}
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: 3
{{- end -}}

{{/*
Anti-affinity, because the scheduler ignores all soft spread constraints on nodes that have no
zone label.
*/}}
{{- define "shoal.spread" -}}
{{- $selector := dict "matchLabels" (include "shoal.selector" . | fromYaml) | toJson -}}
podAntiAffinity:
  {{- if eq (dig "spread" "" (get (first .).Values (last .))) "required" }}
  requiredDuringSchedulingIgnoredDuringExecution:
    - {topologyKey: kubernetes.io/hostname, labelSelector: {{ $selector }}}
  {{- end }}
  preferredDuringSchedulingIgnoredDuringExecution:
    {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
    - weight: 100
      podAffinityTerm: {topologyKey: {{ . }}, labelSelector: {{ $selector }}}
    {{- end }}
{{- end -}}
