{{/* A daemon's headless Service and StatefulSet. Takes root, component, port, readiness and args. */}}
{{- define "shoal.daemon" -}}
{{- $root := .root -}}
{{- $it := list $root .component -}}
{{- $values := get $root.Values .component -}}
{{- $tls := $root.Values.tls.existingSecret -}}
{{ include "shoal.headlessService" . }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "shoal.metadata" $it | nindent 2 }}
spec:
  serviceName: {{ include "shoal.name" $root }}-{{ .component }}
  replicas: {{ int $values.replicas }}
  # Pods start together. An update still replaces one at a time, and waits until it is ready.
  podManagementPolicy: Parallel
  updateStrategy: {type: RollingUpdate}
  selector:
    matchLabels: {{- include "shoal.selector" $it | nindent 6 }}
  template:
    metadata:
      {{- include "shoal.scrapedPod" . | nindent 6 }}
    spec:
      {{- include "shoal.podSpec" $it | nindent 6 }}
      {{- $spread := include "shoal.spread" $it | fromYaml }}
      {{- range $kind, $rules := $values.affinity }}{{ $_ := set $spread $kind $rules }}{{ end }}
      affinity: {{- toYaml $spread | nindent 8 }}
      containers:
        - {{ include "shoal.container" $it | indent 10 | trim }}
            - name: SHOAL_CLUSTER_SECRET
              valueFrom:
                secretKeyRef: {name: {{ include "shoal.secretName" $root | quote }}, key: cluster-secret}
            - name: SHOAL_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ include "shoal.secretName" $root | quote }}, key: admin-token}
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - name: NODE_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          args:
            - {{ .component }}
            - --data=/data/{{ .component }}
            - --listen=0.0.0.0:{{ .port }}
            {{- toYaml .args | nindent 12 }}
            {{- if $tls }}
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
            {{- end }}
          ports:
            - {name: http, protocol: TCP, containerPort: {{ .port }}}
          {{- include "shoal.probes" .readiness | nindent 10 }}
          volumeMounts:
            - {name: data, mountPath: /data}
            {{- if $tls }}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: {{ quote $tls }}}
            {{- end }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: data
        labels: {{- include "shoal.selector" $it | nindent 10 }}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $values.storage.class }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote $values.storage.size }}}
{{- end -}}

{{/* Takes root, component and port. Its label tells a ServiceMonitor that it lists each pod once. */}}
{{- define "shoal.headlessService" -}}
{{- $it := list .root .component -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "shoal.metadata" $it | nindent 2 }}
    shoal/metrics: "true"
spec:
  clusterIP: None
  # Monitors must find each other before any of them can be ready.
  publishNotReadyAddresses: true
  selector: {{- include "shoal.selector" $it | nindent 4 }}
  ports:
    - {name: tcp, protocol: TCP, port: {{ .port }}, targetPort: http}
{{- end -}}
