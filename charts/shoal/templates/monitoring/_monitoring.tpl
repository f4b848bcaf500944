{{/* The metadata of a daemon's pod. Takes root, component, port and any annotations of its own. */}}
{{- define "shoal.scrapedPod" -}}
{{- $annotations := merge dict (.annotations | default dict) (.root.Values.podAnnotations | default dict) -}}
labels:
  {{- include "shoal.selector" (list .root .component) | nindent 2 }}
  {{- if .root.Values.monitoring.scrapeAnnotations }}
  {{- $_ := merge $annotations (dict "prometheus.io/scrape" "true" "prometheus.io/port" (toString .port)) }}
  # A scrape by annotation copies the pod's labels, and the dashboards tell clusters apart by this one.
  release: {{ quote .root.Release.Name }}
  {{- end }}
{{- with $annotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end -}}

{{/* Takes root, component, name, and the labels by which another tool finds the object. */}}
{{- define "shoal.selectedMetadata" -}}
{{- $metadata := include "shoal.metadata" (list .root .component .name) | fromYaml -}}
{{- range $label, $value := .labels -}}
{{- /* `--set` makes a number of 1, and a label must be text. */ -}}
{{- if not (kindIs "invalid" $value) }}{{ $_ := set $metadata.labels $label (include "shoal.text" $value) }}{{ end -}}
{{- end -}}
{{- toYaml $metadata -}}
{{- end -}}

{{/* The alert rules for this release alone, so that two releases do not both raise each other's. */}}
{{- define "shoal.alerts" -}}
{{- $file := .Files.Get "monitoring/alerts.yaml" | fromYaml -}}
{{- $scope := printf "namespace=%q, release=%q" .Release.Namespace .Release.Name -}}
{{- range $group := $file.groups }}{{ range $rule := $group.rules -}}
{{- $_ := set $rule "expr" (replace `release=~".*"` $scope $rule.expr) -}}
{{- $remedy := splitList "#" $rule.annotations.runbook_url | last -}}
{{- $_ := set $rule.annotations "runbook_url" (printf "%s#%s" $.Values.monitoring.runbookUrl $remedy) -}}
{{- end }}{{ end -}}
{{- toYaml $file -}}
{{- end -}}

{{/*
The ConfigMap, Service and Deployment of the bundled Prometheus or Grafana. Takes root, component,
port, readiness, files, and the rest of the container and the volumes as YAML. A change to
`files` replaces the pod, and one to `watchedFiles` does not.
*/}}
{{- define "shoal.bundled" -}}
{{- $it := list .root .component -}}
{{- $values := get .root.Values.monitoring.bundled .component -}}
apiVersion: v1
kind: ConfigMap
metadata: {{- include "shoal.metadata" $it | nindent 2 }}
data: {{- merge dict .files (.watchedFiles | default dict) | toYaml | nindent 2 }}
---
apiVersion: v1
kind: Service
metadata: {{- include "shoal.metadata" $it | nindent 2 }}
spec:
  selector: {{- include "shoal.selector" $it | nindent 4 }}
  ports:
    - {name: http, protocol: TCP, port: {{ .port }}, targetPort: web}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "shoal.metadata" $it | nindent 2 }}
spec:
  replicas: 1
  revisionHistoryLimit: 1
  selector:
    matchLabels: {{- include "shoal.selector" $it | nindent 6 }}
  template:
    metadata:
      labels: {{- include "shoal.selector" $it | nindent 8 }}
      {{- $checksum := dict "shoal/settings" (toJson .files | sha256sum) }}
      annotations: {{- merge $checksum (.root.Values.podAnnotations | default dict) | toYaml | nindent 8 }}
    spec:
      {{- include "shoal.podSpec" $it | nindent 6 }}
      containers:
        - name: {{ .component }}
          image: {{ quote $values.image }}
          {{- include "shoal.confinement" . | nindent 10 }}
          resources: {{- toYaml $values.resources | nindent 12 }}
          ports:
            - {name: web, protocol: TCP, containerPort: {{ .port }}}
          readinessProbe:
            httpGet: {path: {{ .readiness }}, port: web}
            periodSeconds: 2
            timeoutSeconds: 5
          {{- .container | nindent 10 }}
      volumes:
        - {name: data, emptyDir: {sizeLimit: 1Gi}}
        {{- .volumes | nindent 8 }}
{{- end -}}
