"""The alert rules: one for each health check, and some for what the monitors cannot report."""

from typing import NamedTuple

from promql import CLUSTER, METRIC, STATUS, each_cluster, figure, labels, scoped, total

# The chart puts its own release in place of the first, and `monitoring.runbookUrl` in place of the second.
SCOPE = 'release=~".*"'
RUNBOOK = "docs/troubleshooting.md"


class Alert(NamedTuple):
    name: str
    severity: str
    wait: str
    summary: str
    remedy: str
    query: str


def build() -> dict[str, object]:
    rules = [
        {
            "alert": f"Shoal{alert.name}",
            "expr": scoped(alert.query, SCOPE),
            "for": alert.wait,
            "labels": {"severity": alert.severity},
            "annotations": {"summary": alert.summary, "runbook_url": f"{RUNBOOK}#{alert.remedy}"},
        }
        for alert in [*silence(), *trends(), *health_checks()]
    ]
    return {"groups": [{"name": "shoal", "rules": rules}]}


def last_known(query: str, *by: str) -> str:
    """A figure that outlasts a long election or a failed scrape, either of which would restart the alert's wait."""
    return METRIC.sub(lambda metric: f"last_over_time({metric[0]}[2m])", figure(query, *by))


def silence() -> list[Alert]:
    answering = each_cluster("group", "shoal_monitor_in_quorum")
    known = each_cluster("group", "last_over_time(shoal_monitor_in_quorum[1d])")
    running = figure("shoal_osd_up", "osd")
    return [
        Alert(
            "QuorumLost",
            "critical",
            "1m",
            "The monitors have no leader, so no failure can be handled and the cluster's health is unknown.",
            "lost-quorum",
            f"{answering} unless {each_cluster('group', STATUS)}",
        ),
        Alert(
            "MonitorsAbsent",
            "critical",
            "2m",
            "No monitor can be scraped, so the cluster's health is unknown.",
            "missing-metrics",
            f"({known} unless {answering}) or on () absent(shoal_monitor_in_quorum)",
        ),
        Alert(
            "OsdNotScraped",
            "warning",
            "10m",
            "osd.{{ $labels.osd }} is up but is not scraped, so the dashboards leave out its work.",
            "missing-metrics",
            f"{running} == 1 unless on {labels(*CLUSTER, 'osd')} shoal_osd_info",
        ),
    ]


def trends() -> list[Alert]:
    moving = " or ".join(f"{total(f'rate(shoal_recovered_{it}_total[5m])')} > 0" for it in ("bytes", "objects"))
    return [
        Alert(
            "LastCopy",
            "critical",
            "1m",
            "Copies are missing, and some data has at most one left on a running OSD.",
            "one-copy-left",
            f"{last_known('shoal_fewest_copies')} <= 1 and {last_known('shoal_objects_degraded')} > 0",
        ),
        Alert(
            "RecoveryStalled",
            "warning",
            "10m",
            "Objects are waiting to be copied, and none is moving.",
            "a-stalled-recovery",
            f"{last_known('shoal_recovery_remaining_objects')} > 0 unless ({moving})",
        ),
        Alert(
            "OsdFlapping",
            "warning",
            "1m",
            "osd.{{ $labels.osd }} has gone down and come back three times in 15 minutes.",
            "a-flapping-osd",
            f"{each_cluster('max', 'changes(shoal_osd_up[15m])', 'osd')} >= 6",
        ),
        Alert(
            "BudgetFailing",
            "warning",
            "10m",
            "The steward cannot update the OSDs' disruption budget, so a drain may evict too many or none.",
            "a-stale-disruption-budget",
            f"{total('rate(shoal_steward_budget_failures_total[5m])')} > 0",
        ),
    ]


def health_checks() -> list[Alert]:
    # Each OSD gets its own alert and its own wait, so that a rolling restart fires none.
    down = f"{last_known('shoal_osd_in - shoal_osd_up', 'osd')} == 1"
    return [
        raised("PG_AVAILABILITY", "critical", "1m", "Some PGs are not serving."),
        raised("OBJECT_UNFOUND", "critical", "1m", "Some objects are on no running OSD."),
        raised("OSD_FULL", "critical", "1m", "An OSD is full, and refuses writes."),
        raised("OSD_AHEAD", "critical", "1m", "An OSD has seen an epoch that the monitors never made."),
        raised("PG_DAMAGED", "critical", "5m", "A scrub found a PG whose copies differ."),
        raised("PG_RECOVERY_FULL", "critical", "5m", "Missing copies cannot be recovered for want of room."),
        Alert("OsdDown", "warning", "5m", "osd.{{ $labels.osd }} is down, and still in.", "osd_down", down),
        raised("OSD_UNREACHABLE", "warning", "2m", "An OSD is up, but some of its peers cannot reach it."),
        raised("SLOW_OPS", "warning", "2m", "An OSD answers pings, but does not finish writes or recovery ops."),
        raised("MON_DOWN", "warning", "5m", "A monitor is out of the quorum."),
        raised("MON_PEERS_INCOMPLETE", "warning", "15m", "A monitor's --peers names too few of the monitors."),
        raised("OSD_NEARFULL", "warning", "5m", "An OSD is nearly full."),
        raised("OSD_BACKFILLFULL", "warning", "5m", "An OSD is too full to take a backfill."),
        raised("PG_BACKFILL_FULL", "warning", "5m", "A backfill is held up for want of room."),
        raised("OSD_SCRUB_ERRORS", "warning", "5m", "A scrub found inconsistent objects."),
        raised("TOO_FEW_OSDS", "warning", "10m", "Fewer OSDs are in than a pool has copies."),
        raised("PG_DEGRADED", "warning", "30m", "Some PGs have been short of copies for half an hour."),
        raised("OSDMAP_FLAGS", "info", "1h", "A cluster flag, such as noout, has been set for an hour."),
        raised("POOL_SHARED_HOST", "info", "1h", "A pool keeps several copies on one host."),
        raised("PG_NOT_CLEAN", "info", "6h", "Some PGs have all their copies, but have not been clean for 6 hours."),
        raised("OBJECT_MISPLACED", "info", "6h", "Some copies have been on the wrong OSDs for 6 hours."),
    ]


def raised(code: str, severity: str, wait: str, summary: str) -> Alert:
    query = last_known(f'shoal_health_check{{code="{code}"}}', "code")
    return Alert(code.title().replace("_", ""), severity, wait, summary, code.lower(), f"{query} == 1")
