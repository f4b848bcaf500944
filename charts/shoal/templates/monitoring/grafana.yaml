{{- define "shoal.grafana.source" -}}
apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://{{ include "shoal.name" . }}-prometheus:9090
    isDefault: true
    jsonData: {timeInterval: 5s}
{{ end -}}

{{- define "shoal.grafana.provider" -}}
apiVersion: 1
providers:
  - {name: shoal, type: file, options: {path: /dashboards}}
{{ end -}}

{{- define "shoal.grafana.container" -}}
env:
  - name: GF_SECURITY_ADMIN_PASSWORD
    valueFrom:
      secretKeyRef: {name: {{ include "shoal.name" . }}-grafana, key: admin-password}
  # A viewer sees no more than /metrics shows to anyone.
  - {name: GF_AUTH_ANONYMOUS_ENABLED, value: "true"}
  - {name: GF_AUTH_ANONYMOUS_ORG_ROLE, value: Viewer}
  - {name: GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH, value: /dashboards/shoal-overview.json}
  - {name: GF_ANALYTICS_REPORTING_ENABLED, value: "false"}
  - {name: GF_ANALYTICS_CHECK_FOR_UPDATES, value: "false"}
  - {name: GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES, value: "false"}
  - {name: GF_PLUGINS_PREINSTALL_DISABLED, value: "true"}
volumeMounts:
  - {name: data, mountPath: /var/lib/grafana}
  - {name: scratch, mountPath: /tmp}
  - {name: source, mountPath: /etc/grafana/provisioning/datasources, readOnly: true}
  - {name: provider, mountPath: /etc/grafana/provisioning/dashboards, readOnly: true}
  - {name: dashboards, mountPath: /dashboards, readOnly: true}
{{- end -}}

{{- define "shoal.grafana.volumes" -}}
{{- $name := include "shoal.name" . -}}
- {name: scratch, emptyDir: {sizeLimit: 128Mi}}
{{- range list "source" "provider" }}
- name: {{ . }}
  configMap: {name: {{ $name }}-grafana, items: [{key: {{ . }}.yaml, path: {{ . }}.yaml}]}
{{- end }}
- name: dashboards
  projected:
    sources:
      {{- range $path, $_ := .Files.Glob "monitoring/*.json" }}
      - configMap: {name: {{ $name }}-dashboard-{{ base $path | trimSuffix ".json" }}}
      {{- end }}
{{- end -}}

{{- if .Values.monitoring.bundled.enabled -}}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (printf "%s-grafana" (include "shoal.name" .))).data | default dict -}}
apiVersion: v1
kind: Secret
metadata: {{- include "shoal.metadata" (list . "grafana") | nindent 2 }}
type: Opaque
data:
  admin-password: {{ get $kept "admin-password" | default (randAlphaNum 32 | b64enc) | quote }}
---
{{ include "shoal.bundled" (dict
  "root" . "component" "grafana" "port" 3000 "readiness" "/api/health"
  "files" (dict "source.yaml" (include "shoal.grafana.source" .) "provider.yaml" (include "shoal.grafana.provider" .))
  "container" (include "shoal.grafana.container" .)
  "volumes" (include "shoal.grafana.volumes" .)) }}
{{- end }}
