{{- $it := list . "monitor" -}}
{{- $args := list
  (printf "--advertise=$(SHOAL_POD).%s-monitor:6789" (include "shoal.name" .))
  (printf "--peers=%s" (include "shoal.peers" .)) -}}
{{ include "shoal.daemon" (dict "root" . "component" "monitor" "port" 6789 "readiness" "/readyz" "args" $args) }}
{{- /* A single monitor has no majority to keep, and a budget would hold every drain for ever. */}}
{{- with div (sub (int .Values.monitor.replicas) 1) 2 }}
---
apiVersion: policy/{{ ternary "v1beta1" "v1" (semverCompare "<1.21-0" $.Capabilities.KubeVersion.Version) }}
kind: PodDisruptionBudget
metadata: {{- include "shoal.metadata" $it | nindent 2 }}
spec:
  maxUnavailable: {{ . }}
  selector:
    matchLabels: {{- include "shoal.selector" $it | nindent 6 }}
{{- end }}
