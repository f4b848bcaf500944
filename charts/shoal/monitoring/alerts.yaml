# Written by dashboards/source/generate.py, from alerts.py.
groups:
- name: shoal
  rules:
  - alert: ShoalQuorumLost
    expr: group by (namespace, release) (shoal_monitor_in_quorum{release=~".*"}) unless group by (namespace, release)
      (shoal_status_timestamp_seconds{release=~".*"})
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: The monitors have no leader, so no failure can be handled and the cluster's health is unknown.
      runbook_url: docs/troubleshooting.md#lost-quorum
  - alert: ShoalMonitorsAbsent
    expr: (group by (namespace, release) (last_over_time(shoal_monitor_in_quorum{release=~".*"}[1d])) unless group
      by (namespace, release) (shoal_monitor_in_quorum{release=~".*"})) or on () absent(shoal_monitor_in_quorum{release=~".*"})
    for: 2m
    labels:
      severity: critical
    annotations:
      summary: No monitor can be scraped, so the cluster's health is unknown.
      runbook_url: docs/troubleshooting.md#missing-metrics
  - alert: ShoalOsdNotScraped
    expr: max by (namespace, release, osd) ((shoal_osd_up{release=~".*"}) and on (namespace, release, job, instance)
      topk by (namespace, release) (1, shoal_status_timestamp_seconds{release=~".*"})) == 1 unless on (namespace,
      release, osd) shoal_osd_info{release=~".*"}
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: osd.{{ $labels.osd }} is up but is not scraped, so the dashboards leave out its work.
      runbook_url: docs/troubleshooting.md#missing-metrics
  - alert: ShoalLastCopy
    expr: max by (namespace, release) ((last_over_time(shoal_fewest_copies{release=~".*"}[2m])) and on (namespace,
      release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      <= 1 and max by (namespace, release) ((last_over_time(shoal_objects_degraded{release=~".*"}[2m])) and on (namespace,
      release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      > 0
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: Copies are missing, and some data has at most one left on a running OSD.
      runbook_url: docs/troubleshooting.md#one-copy-left
  - alert: ShoalRecoveryStalled
    expr: max by (namespace, release) ((last_over_time(shoal_recovery_remaining_objects{release=~".*"}[2m])) and
      on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      > 0 unless (sum by (namespace, release) (rate(shoal_recovered_bytes_total{release=~".*"}[5m])) > 0 or sum
      by (namespace, release) (rate(shoal_recovered_objects_total{release=~".*"}[5m])) > 0)
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: Objects are waiting to be copied, and none is moving.
      runbook_url: docs/troubleshooting.md#a-stalled-recovery
  - alert: ShoalOsdFlapping
    expr: max by (namespace, release, osd) (changes(shoal_osd_up{release=~".*"}[15m])) >= 6
    for: 1m
    labels:
      severity: warning
    annotations:
      summary: osd.{{ $labels.osd }} has gone down and come back three times in 15 minutes.
      runbook_url: docs/troubleshooting.md#a-flapping-osd
  - alert: ShoalBudgetFailing
    expr: sum by (namespace, release) (rate(shoal_steward_budget_failures_total{release=~".*"}[5m])) > 0
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: The steward cannot update the OSDs' disruption budget, so a drain may evict too many or none.
      runbook_url: docs/troubleshooting.md#a-stale-disruption-budget
  - alert: ShoalPgAvailability
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="PG_AVAILABILITY", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: Some PGs are not serving.
      runbook_url: docs/troubleshooting.md#pg_availability
  - alert: ShoalObjectUnfound
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="OBJECT_UNFOUND", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: Some objects are on no running OSD.
      runbook_url: docs/troubleshooting.md#object_unfound
  - alert: ShoalOsdFull
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="OSD_FULL", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: An OSD is full, and refuses writes.
      runbook_url: docs/troubleshooting.md#osd_full
  - alert: ShoalOsdAhead
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="OSD_AHEAD", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: An OSD has seen an epoch that the monitors never made.
      runbook_url: docs/troubleshooting.md#osd_ahead
  - alert: ShoalPgDamaged
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="PG_DAMAGED", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: A scrub found a PG whose copies differ.
      runbook_url: docs/troubleshooting.md#pg_damaged
  - alert: ShoalPgRecoveryFull
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="PG_RECOVERY_FULL", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: Missing copies cannot be recovered for want of room.
      runbook_url: docs/troubleshooting.md#pg_recovery_full
  - alert: ShoalOsdDown
    expr: max by (namespace, release, osd) ((last_over_time(shoal_osd_in{release=~".*"}[2m]) - last_over_time(shoal_osd_up{release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: osd.{{ $labels.osd }} is down, and still in.
      runbook_url: docs/troubleshooting.md#osd_down
  - alert: ShoalOsdUnreachable
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="OSD_UNREACHABLE", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: An OSD is up, but some of its peers cannot reach it.
      runbook_url: docs/troubleshooting.md#osd_unreachable
  - alert: ShoalSlowOps
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="SLOW_OPS", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: An OSD answers pings, but does not finish writes or recovery ops.
      runbook_url: docs/troubleshooting.md#slow_ops
  - alert: ShoalMonDown
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="MON_DOWN", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: A monitor is out of the quorum.
      runbook_url: docs/troubleshooting.md#mon_down
  - alert: ShoalMonPeersIncomplete
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="MON_PEERS_INCOMPLETE", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: A monitor's --peers names too few of the monitors.
      runbook_url: docs/troubleshooting.md#mon_peers_incomplete
  - alert: ShoalOsdNearfull
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="OSD_NEARFULL", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: An OSD is nearly full.
      runbook_url: docs/troubleshooting.md#osd_nearfull
  - alert: ShoalOsdBackfillfull
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="OSD_BACKFILLFULL", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: An OSD is too full to take a backfill.
      runbook_url: docs/troubleshooting.md#osd_backfillfull
  - alert: ShoalPgBackfillFull
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="PG_BACKFILL_FULL", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: A backfill is held up for want of room.
      runbook_url: docs/troubleshooting.md#pg_backfill_full
  - alert: ShoalOsdScrubErrors
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="OSD_SCRUB_ERRORS", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: A scrub found inconsistent objects.
      runbook_url: docs/troubleshooting.md#osd_scrub_errors
  - alert: ShoalTooFewOsds
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="TOO_FEW_OSDS", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: Fewer OSDs are in than a pool has copies.
      runbook_url: docs/troubleshooting.md#too_few_osds
  - alert: ShoalPgDegraded
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="PG_DEGRADED", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 30m
    labels:
      severity: warning
    annotations:
      summary: Some PGs have been short of copies for half an hour.
      runbook_url: docs/troubleshooting.md#pg_degraded
  - alert: ShoalOsdmapFlags
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="OSDMAP_FLAGS", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 1h
    labels:
      severity: info
    annotations:
      summary: A cluster flag, such as noout, has been set for an hour.
      runbook_url: docs/troubleshooting.md#osdmap_flags
  - alert: ShoalPoolSharedHost
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="POOL_SHARED_HOST", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 1h
    labels:
      severity: info
    annotations:
      summary: A pool keeps several copies on one host.
      runbook_url: docs/troubleshooting.md#pool_shared_host
  - alert: ShoalPgNotClean
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="PG_NOT_CLEAN", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 6h
    labels:
      severity: info
    annotations:
      summary: Some PGs have all their copies, but have not been clean for 6 hours.
      runbook_url: docs/troubleshooting.md#pg_not_clean
  - alert: ShoalObjectMisplaced
    expr: max by (namespace, release, code) ((last_over_time(shoal_health_check{code="OBJECT_MISPLACED", release=~".*"}[2m]))
      and on (namespace, release, job, instance) topk by (namespace, release) (1, last_over_time(shoal_status_timestamp_seconds{release=~".*"}[2m])))
      == 1
    for: 6h
    labels:
      severity: info
    annotations:
      summary: Some copies have been on the wrong OSDs for 6 hours.
      runbook_url: docs/troubleshooting.md#object_misplaced
