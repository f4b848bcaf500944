{{- if .Values.gateway.enabled -}}
{{- $it := list . "gateway" -}}
{{- $values := .Values.gateway -}}
{{- $daemon := dict "root" . "component" "gateway" "port" 7480 -}}
{{- $domains := concat (list "localhost") $values.domains -}}
{{- if $values.ingress.enabled }}{{ $domains = append $domains $values.ingress.host }}{{ end -}}
{{- if or .Values.monitoring.serviceMonitor.enabled .Values.monitoring.bundled.enabled -}}
{{ include "shoal.headlessService" $daemon }}
---
{{ end -}}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "shoal.metadata" $it | nindent 2 }}
spec:
  replicas: {{ int $values.replicas }}
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  revisionHistoryLimit: 1
  selector:
    matchLabels: {{- include "shoal.selector" $it | nindent 6 }}
  template:
    metadata:
      {{- include "shoal.scrapedPod" $daemon | nindent 6 }}
    spec:
      {{- include "shoal.podSpec" $it | nindent 6 }}
      affinity: {{- include "shoal.spread" $it | nindent 8 }}
      containers:
        - {{ include "shoal.container" $it | indent 10 | trim }}
            - name: SHOAL_CLUSTER_SECRET
              valueFrom:
                secretKeyRef: {name: {{ include "shoal.secretName" . | quote }}, key: cluster-secret}
            {{- range $variable, $key := dict "ACCESS" "AWS_ACCESS_KEY_ID" "SECRET" "AWS_SECRET_ACCESS_KEY" }}
            - name: SHOAL_S3_{{ $variable }}_KEY
              valueFrom:
                secretKeyRef: {name: {{ include "shoal.s3SecretName" $ | quote }}, key: {{ $key }}}
            {{- end }}
            - name: SHOAL_S3_POOL
              value: {{ quote $values.pool }}
          args:
            - gateway
            - --listen=0.0.0.0:7480
            # The steward makes it, as it is declared.
            - --s3-await-pool
            - --s3-stop-delay=3s
            - --s3-domains={{ join "," $domains }}
            - --s3-max-requests={{ int $values.maxRequests }}
            {{- with $values.dataPool }}
            - --s3-data-pool={{ . }}
            {{- end }}
            {{- $buckets := list }}
            {{- range $bucket, $pool := $values.bucketPools }}
            {{- $buckets = append $buckets (printf "%s=%s" $bucket $pool) }}
            {{- end }}
            {{- with concat $buckets ($values.buckets | default list) }}
            - --s3-buckets={{ join "," . }}
            {{- end }}
            {{- if $values.tlsSecret }}
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
            {{- end }}
          ports:
            - {name: http, protocol: TCP, containerPort: 7480}
          {{- include "shoal.probes" "/readyz" | nindent 10 }}
          {{- with $values.tlsSecret }}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: {{ quote . }}}
          {{- end }}
{{- end }}
