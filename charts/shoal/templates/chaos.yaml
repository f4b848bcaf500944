{{- /*
The Job is a hook, so that no rollback starts it and no upgrade tries to change it. A later hook
records the request, and a request that is on record is not run again.
*/ -}}
{{- $it := list . "chaos" -}}
{{- $request := include "shoal.chaosRequest" . -}}
{{- $record := include "shoal.chaosRecord" . -}}
{{- $owner := include "shoal.chaosOwner" . -}}
{{- if $request }}
{{ include "shoal.account" (dict "root" . "component" "chaos" "owner" $owner) }}
{{- end }}
{{- if and $request (ne $request $record) }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "shoal.metadata" $it | nindent 2 }}
  {{- $owner | nindent 2 }}
  annotations:
    helm.sh/hook: post-install,post-upgrade
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  backoffLimit: 0
  template:
    metadata:
      labels: {{- include "shoal.selector" $it | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "shoal.podSpec" $it | nindent 6 }}
      restartPolicy: Never
      # For undoing its changes when it is stopped.
      terminationGracePeriodSeconds: 60
      containers:
        - {{ include "shoal.container" $it | indent 10 | trim }}
          args:
            - chaos
            - {{ .Values.chaos.experiment }}
            - --release={{ include "shoal.name" . }}
            {{- with include "shoal.text" .Values.chaos.seed }}
            - --seed={{ . }}
            {{- end }}
            {{- if eq .Values.chaos.experiment "random" }}
            - --duration={{ .Values.chaos.duration }}
            {{- end }}
{{- end }}
{{- if or $request $record }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "shoal.metadata" $it | nindent 2 }}
  {{- $owner | nindent 2 }}
  annotations:
    helm.sh/hook: post-install,post-upgrade,post-rollback
    helm.sh/hook-weight: "1"
    helm.sh/hook-delete-policy: before-hook-creation
data:
  request: {{ quote $request }}
{{- end }}
