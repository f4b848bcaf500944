{{- /* What the schema cannot say. This file renders nothing. */ -}}
{{- $osds := int .Values.osd.replicas -}}
{{- $pools := include "shoal.pools" . | fromJson -}}
{{- if not $pools -}}
{{- fail "pools is empty; declare at least one, as in `pools: {photos: {}}`" -}}
{{- end -}}
{{- range $name, $pool := $pools -}}
{{- $size := int ($pool.size | default 3) -}}
{{- with $pool.erasure -}}
{{- $size = int (add .k .m) -}}
{{- if hasKey $pool "size" -}}
{{- fail (printf "pools.%s has both size and erasure; leave size out" $name) -}}
{{- end -}}
{{- if gt $size $osds -}}
{{- fail (printf "the pool %s keeps %d shards, but osd.replicas is %d; raise that, or lower k or m" $name $size $osds) -}}
{{- end -}}
{{- if lt (int ($pool.min_size | default .k)) (int .k) -}}
{{- fail (printf "pools.%s.min_size is below its k of %d, the fewest shards that can be read; raise it" $name (int .k)) -}}
{{- end -}}
{{- if gt (int $pool.pg_num) 4096 -}}
{{- fail (printf "pools.%s is erasure-coded, so its pg_num is at most 4096" $name) -}}
{{- end -}}
{{- end -}}
{{- if gt $size $osds -}}
{{- fail (printf "the pool %s keeps %d copies, but osd.replicas is %d; raise that, or lower pools.%s.size" $name $size $osds $name) -}}
{{- end -}}
{{- if gt (int $pool.min_size) $size -}}
{{- fail (printf "pools.%s.min_size is above its size of %d, so it could never serve; lower it" $name $size) -}}
{{- end -}}
{{- end -}}
{{- if .Values.gateway.enabled -}}
{{- if (get $pools .Values.gateway.pool).erasure -}}
{{- fail "gateway.pool must be replicated; give an erasure-coded pool as gateway.dataPool" -}}
{{- end -}}
{{- range values (.Values.gateway.bucketPools | default dict) | concat (compact (list .Values.gateway.dataPool)) -}}
{{- if not (hasKey $pools .) -}}
{{- fail (printf "the gateways' data pool %q is not in pools; declare it there" .) -}}
{{- end -}}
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
