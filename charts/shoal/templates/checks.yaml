{{- /* What the schema cannot say. This file renders nothing. */ -}}
{{- $osds := int .Values.osd.replicas -}}
{{- $pools := include "shoal.pools" . | fromJson -}}
{{- if not $pools -}}
{{- fail "pools is empty; declare at least one, as in `pools: {photos: {}}`" -}}
{{- end -}}
{{- range $name, $pool := $pools -}}
{{- $size := int ($pool.size | default 3) -}}
{{- if gt $size $osds -}}
{{- fail (printf "the pool %s keeps %d copies, but osd.replicas is %d; raise that, or lower pools.%s.size" $name $size $osds $name) -}}
{{- end -}}
{{- if gt (int $pool.min_size) $size -}}
{{- fail (printf "pools.%s.min_size is above its size of %d, so it could never serve; lower it" $name $size) -}}
{{- end -}}
{{- end -}}

{{- /* An upgrade that forgets an earlier --set must not take daemons away. */ -}}
{{- $firstSteps := dict "osd" "`shoal osd out` and `shoal osd safe-to-destroy`" "monitor" "`shoal monitor rm`" -}}
{{- range $component, $steps := $firstSteps -}}
{{- $values := get $.Values $component -}}
{{- $set := lookup "apps/v1" "StatefulSet" $.Release.Namespace (printf "%s-%s" (include "shoal.name" $) $component) -}}
{{- $present := int (dig "spec" "replicas" 0 $set) -}}
{{- if and (lt (int $values.replicas) $present) (ne (int $values.shrinkFrom) $present) -}}
{{- fail (printf "%[1]s.replicas would fall from %[2]d to %[3]d. To keep them, set %[1]s.replicas=%[2]d. To scale down, first run %[4]s on those that go, and then add --set %[1]s.shrinkFrom=%[2]d (see docs/kubernetes.md)" $component $present (int $values.replicas) $steps) -}}
{{- end -}}
{{- end -}}
