{{- /* The steward makes the OSDs' disruption budget, since it depends on the state of the PGs. */ -}}
{{- $args := list
  "--advertise=$(POD_IP)"
  "--seat=$(SHOAL_POD)"
  "--host=$(NODE_NAME)"
  "--kube-claim=data-$(SHOAL_POD)" -}}
{{- if .Values.rbac.readNodes }}{{ $args = append $args "--kube-node=$(NODE_NAME)" }}{{ end -}}
{{ include "shoal.daemon" (dict "root" . "component" "osd" "port" 6800 "readiness" "/readyz?caught_up=true" "args" $args) }}
