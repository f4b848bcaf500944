# promtool test rules dashboards/alerts_test.yaml
#
# Most cases compare all that is firing, so an alert too many fails them too.
# The release `a` has the fault. The release `b`, in the same Prometheus, is well or recovers in time.
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - name: two healthy releases raise nothing, and neither does a cluster with no such labels
    interval: 1m
    input_series:
      - &status_a {series: 'shoal_status_timestamp_seconds{release="a", instance="a0"}', values: 0+60x400}
      - &status_b {series: 'shoal_status_timestamp_seconds{release="b", instance="b0"}', values: 1+60x400}
      - &quorum_a {series: 'shoal_monitor_in_quorum{release="a", instance="a0"}', values: 1x400}
      - &quorum_b {series: 'shoal_monitor_in_quorum{release="b", instance="b0"}', values: 1x400}
      - {series: 'shoal_status_timestamp_seconds{instance="c0"}', values: 0+60x400}
      - {series: 'shoal_monitor_in_quorum{instance="c0"}', values: 1x400}
      - {series: 'shoal_health_check{instance="c0", code="OSD_FULL"}', values: 0x400}
      - {series: 'shoal_osd_up{instance="c0", osd="0"}', values: 1x400}
      - {series: 'shoal_osd_in{instance="c0", osd="0"}', values: 1x400}
      - {series: 'shoal_osd_info{instance="c1", osd="0"}', values: 1x400}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}
      - expr: &firing group by (alertname, severity, release, osd) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples: []

  - name: a change of leader fires nothing, even with a gap in the figures and the old leader gone for a while
    interval: 1m
    input_series:
      - *status_b
      - *quorum_b
      - {series: 'shoal_status_timestamp_seconds{release="a", instance="a0"}', values: 0+60x4 stale _x2 480+60x9}
      - {series: 'shoal_monitor_in_quorum{release="a", instance="a0"}', values: 1x4 stale _x2 1x9}
      - {series: 'shoal_status_timestamp_seconds{release="a", instance="a1"}', values: 0+60x4 stale 360+60x11}
      - {series: 'shoal_monitor_in_quorum{release="a", instance="a1"}', values: 1x4 0 1x11}
      - {series: 'shoal_health_check{release="a", instance="a1", code="MON_DOWN"}', values: 0x4 stale 1 1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m, exp_samples: []}
      - {expr: *firing, eval_time: 6m, exp_samples: []}
      - {expr: *firing, eval_time: 7m, exp_samples: []}
      - {expr: *firing, eval_time: 8m, exp_samples: []}
      - {expr: *firing, eval_time: 12m, exp_samples: []}

  - name: a change of leader restarts no wait, and doubles no alert
    interval: 1m
    input_series:
      - *status_b
      - *quorum_b
      - {series: 'shoal_status_timestamp_seconds{release="a", instance="a0"}', values: 1+60x2 stale}
      - {series: 'shoal_health_check{release="a", instance="a0", code="OSD_NEARFULL"}', values: 1x2 stale}
      - {series: 'shoal_status_timestamp_seconds{release="a", instance="a1"}', values: 0+60x2 stale 240+60x9}
      - {series: 'shoal_health_check{release="a", instance="a1", code="OSD_NEARFULL"}', values: 1x2 stale 1x9}
      - {series: 'shoal_status_timestamp_seconds{release="a", instance="a2"}', values: 0+60x2 stale 241+60x9}
      - {series: 'shoal_health_check{release="a", instance="a2", code="OSD_NEARFULL"}', values: 1x2 stale 1x9}
      - {series: 'shoal_monitor_in_quorum{release="a", instance="a1"}', values: 1x2 0 1x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="ShoalOsdNearfull", severity="warning", release="a"}', value: 1}

  - name: a monitor with an old answer is overruled
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_status_timestamp_seconds{release="a", instance="a1"}', values: 0x20}
      - {series: 'shoal_health_check{release="a", instance="a1", code="OSD_FULL"}', values: 0 1x19}
      - {series: 'shoal_health_check{release="a", instance="a0", code="OSD_FULL"}', values: 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}

  - name: ShoalQuorumLost fires when the cluster's figures vanish, whatever another release does
    interval: 1m
    input_series:
      - *status_b
      - *quorum_b
      - {series: 'shoal_status_timestamp_seconds{release="a", instance="a0"}', values: 0+60x4 stale _x9 900+60x9}
      - {series: 'shoal_monitor_in_quorum{release="a", instance="a0"}', values: 1x4 0x9 1x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m, exp_samples: []}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="ShoalQuorumLost", severity="critical", release="a"}', value: 1}
      - expr: *firing
        eval_time: 14m
        exp_samples:
          - {labels: '{alertname="ShoalQuorumLost", severity="critical", release="a"}', value: 1}
      - {expr: *firing, eval_time: 15m, exp_samples: []}
    alert_rule_test:
      - alertname: ShoalQuorumLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {release: a, severity: critical}
            exp_annotations:
              summary: The monitors have no leader, so no failure can be handled and the cluster's health is unknown.
              runbook_url: docs/troubleshooting.md#lost-quorum

  - name: one monitor that is cut off is no lost quorum
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_status_timestamp_seconds{release="a", instance="a1"}', values: 0 stale}
      - {series: 'shoal_monitor_in_quorum{release="a", instance="a1"}', values: 1 0x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}

  - name: ShoalMonitorsAbsent fires when all of a release's monitors vanish
    interval: 1m
    input_series:
      - *status_b
      - *quorum_b
      - {series: 'shoal_status_timestamp_seconds{release="a", instance="a0"}', values: 0+60x4 stale _x99 6300+60x9}
      - {series: 'shoal_monitor_in_quorum{release="a", instance="a0"}', values: 1x4 stale _x99 1x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 6m, exp_samples: []}
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="ShoalMonitorsAbsent", severity="critical", release="a"}', value: 1}
      - expr: *firing
        eval_time: 104m
        exp_samples:
          - {labels: '{alertname="ShoalMonitorsAbsent", severity="critical", release="a"}', value: 1}
      - {expr: *firing, eval_time: 105m, exp_samples: []}

  - name: ShoalMonitorsAbsent fires when no monitor has ever been scraped
    interval: 1m
    input_series:
      - {series: 'up{instance="a0"}', values: 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="ShoalMonitorsAbsent", severity="critical"}', value: 1}

  - name: ShoalOsdNotScraped names an OSD that is up, and is not hidden by another release's OSD of that id
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_osd_up{release="a", instance="a0", osd="0"}', values: 1x20}
      - {series: 'shoal_osd_up{release="a", instance="a0", osd="1"}', values: 0x20}
      - {series: 'shoal_osd_up{release="b", instance="b0", osd="0"}', values: 1x20}
      - {series: 'shoal_osd_info{release="b", instance="b3", osd="0"}', values: 1x20}
      - {series: 'shoal_osd_info{release="a", instance="a3", osd="0"}', values: _x15 1x5}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="ShoalOsdNotScraped", severity="warning", release="a", osd="0"}', value: 1}
      - {expr: *firing, eval_time: 15m, exp_samples: []}

  - name: ShoalLastCopy fires on a last copy, but not on two, nor on a whole pool of size 1
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_fewest_copies{release="a", instance="a0"}', values: 2x4 1x4 2x4}
      - {series: 'shoal_objects_degraded{release="a", instance="a0"}', values: 9x14}
      - {series: 'shoal_fewest_copies{release="b", instance="b0"}', values: 1x14}
      - {series: 'shoal_objects_degraded{release="b", instance="b0"}', values: 0x14}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m, exp_samples: []}
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="ShoalLastCopy", severity="critical", release="a"}', value: 1}
      - {expr: *firing, eval_time: 10m, exp_samples: []}

  - name: ShoalRecoveryStalled fires while work is left and nothing moves
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_recovery_remaining_objects{release="a", instance="a0"}', values: 9x30}
      - {series: 'shoal_recovered_bytes_total{release="a", instance="a3"}', values: 0x14 1+1x15}
      - {series: 'shoal_recovery_remaining_objects{release="b", instance="b0"}', values: 9x30}
      - {series: 'shoal_recovered_bytes_total{release="b", instance="b3"}', values: 0x30}
      - {series: 'shoal_recovered_objects_total{release="b", instance="b3"}', values: 0+1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="ShoalRecoveryStalled", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 15m, exp_samples: []}

  - name: ShoalOsdFlapping fires on three failures, and not on two restarts
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_osd_up{release="a", instance="a0", osd="0"}', values: 1 0 1 0 1 0 1x20}
      - {series: 'shoal_osd_info{release="a", instance="a3", osd="0"}', values: 1x30}
      - {series: 'shoal_osd_up{release="b", instance="b0", osd="0"}', values: 1 0 1 0 1x22}
      - {series: 'shoal_osd_info{release="b", instance="b3", osd="0"}', values: 1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 6m, exp_samples: []}
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="ShoalOsdFlapping", severity="warning", release="a", osd="0"}', value: 1}
      - {expr: *firing, eval_time: 20m, exp_samples: []}

  - name: ShoalBudgetFailing fires while failures go on, and not for a single one
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_steward_budget_failures_total{release="a", instance="a9"}', values: 0+9x14 126x9}
      - {series: 'shoal_steward_budget_failures_total{release="b", instance="b9"}', values: 0 1x23}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *firing
        eval_time: 11m
        exp_samples:
          - {labels: '{alertname="ShoalBudgetFailing", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 20m, exp_samples: []}

  - name: ShoalOsdDown names an OSD until it is out, and a rolling restart fires none
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_osd_up{release="a", instance="a0", osd="3"}', values: 0x20}
      - {series: 'shoal_osd_in{release="a", instance="a0", osd="3"}', values: 1x9 0x9}
      - {series: 'shoal_osd_up{release="b", instance="b0", osd="0"}', values: 0x3 1x9}
      - {series: 'shoal_osd_in{release="b", instance="b0", osd="0"}', values: 1x20}
      - {series: 'shoal_osd_info{release="b", instance="b3", osd="0"}', values: 1x20}
      - {series: 'shoal_osd_up{release="b", instance="b0", osd="1"}', values: 1x3 0x3 1x9}
      - {series: 'shoal_osd_in{release="b", instance="b0", osd="1"}', values: 1x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 7m
        exp_samples:
          - {labels: '{alertname="ShoalOsdDown", severity="warning", release="a", osd="3"}', value: 1}
      - {expr: *firing, eval_time: 10m, exp_samples: []}
    alert_rule_test:
      - alertname: ShoalOsdDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {release: a, severity: warning, osd: "3"}
            exp_annotations: {summary: "osd.3 is down, and still in.", runbook_url: "docs/troubleshooting.md#osd_down"}

  # Each health check fires after its wait and ends with the check. In `b` it clears a minute short of that.
  - name: ShoalPgAvailability
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="PG_AVAILABILITY"}', values: 1x1 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="PG_AVAILABILITY"}', values: 1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 0m, exp_samples: []}
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="ShoalPgAvailability", severity="critical", release="a"}', value: 1}
      - {expr: *firing, eval_time: 2m, exp_samples: []}

  - name: ShoalObjectUnfound
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="OBJECT_UNFOUND"}', values: 1x1 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="OBJECT_UNFOUND"}', values: 1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 0m, exp_samples: []}
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="ShoalObjectUnfound", severity="critical", release="a"}', value: 1}
      - {expr: *firing, eval_time: 2m, exp_samples: []}

  - name: ShoalOsdFull
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="OSD_FULL"}', values: 1x1 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="OSD_FULL"}', values: 1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 0m, exp_samples: []}
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="ShoalOsdFull", severity="critical", release="a"}', value: 1}
      - {expr: *firing, eval_time: 2m, exp_samples: []}

  - name: ShoalOsdAhead
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="OSD_AHEAD"}', values: 1x1 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="OSD_AHEAD"}', values: 1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 0m, exp_samples: []}
      - expr: *firing
        eval_time: 1m
        exp_samples:
          - {labels: '{alertname="ShoalOsdAhead", severity="critical", release="a"}', value: 1}
      - {expr: *firing, eval_time: 2m, exp_samples: []}

  - name: ShoalPgDamaged
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="PG_DAMAGED"}', values: 1x5 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="PG_DAMAGED"}', values: 1x4 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="ShoalPgDamaged", severity="critical", release="a"}', value: 1}
      - {expr: *firing, eval_time: 6m, exp_samples: []}

  - name: ShoalPgRecoveryFull
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="PG_RECOVERY_FULL"}', values: 1x5 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="PG_RECOVERY_FULL"}', values: 1x4 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="ShoalPgRecoveryFull", severity="critical", release="a"}', value: 1}
      - {expr: *firing, eval_time: 6m, exp_samples: []}

  - name: ShoalOsdUnreachable
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="OSD_UNREACHABLE"}', values: 1x2 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="OSD_UNREACHABLE"}', values: 1x1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="ShoalOsdUnreachable", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 3m, exp_samples: []}

  - name: ShoalSlowOps
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="SLOW_OPS"}', values: 1x2 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="SLOW_OPS"}', values: 1x1 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 1m, exp_samples: []}
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="ShoalSlowOps", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 3m, exp_samples: []}

  - name: ShoalMonDown
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="MON_DOWN"}', values: 1x5 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="MON_DOWN"}', values: 1x4 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="ShoalMonDown", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 6m, exp_samples: []}

  - name: ShoalMonPeersIncomplete
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="MON_PEERS_INCOMPLETE"}', values: 1x15 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="MON_PEERS_INCOMPLETE"}', values: 1x14 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 14m, exp_samples: []}
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="ShoalMonPeersIncomplete", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 16m, exp_samples: []}

  - name: ShoalOsdNearfull
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="OSD_NEARFULL"}', values: 1x5 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="OSD_NEARFULL"}', values: 1x4 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="ShoalOsdNearfull", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 6m, exp_samples: []}

  - name: ShoalOsdBackfillfull
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="OSD_BACKFILLFULL"}', values: 1x5 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="OSD_BACKFILLFULL"}', values: 1x4 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="ShoalOsdBackfillfull", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 6m, exp_samples: []}

  - name: ShoalPgBackfillFull
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="PG_BACKFILL_FULL"}', values: 1x5 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="PG_BACKFILL_FULL"}', values: 1x4 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="ShoalPgBackfillFull", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 6m, exp_samples: []}

  - name: ShoalOsdScrubErrors
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="OSD_SCRUB_ERRORS"}', values: 1x5 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="OSD_SCRUB_ERRORS"}', values: 1x4 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - expr: *firing
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="ShoalOsdScrubErrors", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 6m, exp_samples: []}

  - name: ShoalTooFewOsds
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="TOO_FEW_OSDS"}', values: 1x10 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="TOO_FEW_OSDS"}', values: 1x9 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 9m, exp_samples: []}
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="ShoalTooFewOsds", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 11m, exp_samples: []}

  - name: ShoalPgDegraded
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="PG_DEGRADED"}', values: 1x30 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="PG_DEGRADED"}', values: 1x29 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 29m, exp_samples: []}
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="ShoalPgDegraded", severity="warning", release="a"}', value: 1}
      - {expr: *firing, eval_time: 31m, exp_samples: []}

  - name: ShoalOsdmapFlags
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="OSDMAP_FLAGS"}', values: 1x60 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="OSDMAP_FLAGS"}', values: 1x59 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 59m, exp_samples: []}
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="ShoalOsdmapFlags", severity="info", release="a"}', value: 1}
      - {expr: *firing, eval_time: 61m, exp_samples: []}

  - name: ShoalPoolSharedHost
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="POOL_SHARED_HOST"}', values: 1x60 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="POOL_SHARED_HOST"}', values: 1x59 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 59m, exp_samples: []}
      - expr: *firing
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="ShoalPoolSharedHost", severity="info", release="a"}', value: 1}
      - {expr: *firing, eval_time: 61m, exp_samples: []}

  - name: ShoalPgNotClean
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="PG_NOT_CLEAN"}', values: 1x360 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="PG_NOT_CLEAN"}', values: 1x359 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 359m, exp_samples: []}
      - expr: *firing
        eval_time: 360m
        exp_samples:
          - {labels: '{alertname="ShoalPgNotClean", severity="info", release="a"}', value: 1}
      - {expr: *firing, eval_time: 361m, exp_samples: []}

  - name: ShoalObjectMisplaced
    interval: 1m
    input_series:
      - *status_a
      - *status_b
      - *quorum_a
      - *quorum_b
      - {series: 'shoal_health_check{release="a", instance="a0", code="OBJECT_MISPLACED"}', values: 1x360 0x9}
      - {series: 'shoal_health_check{release="b", instance="b0", code="OBJECT_MISPLACED"}', values: 1x359 0x9}
    promql_expr_test:
      - {expr: *firing, eval_time: 359m, exp_samples: []}
      - expr: *firing
        eval_time: 360m
        exp_samples:
          - {labels: '{alertname="ShoalObjectMisplaced", severity="info", release="a"}', value: 1}
      - {expr: *firing, eval_time: 361m, exp_samples: []}
