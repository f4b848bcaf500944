"""The cluster at a glance. Its top row answers what an operator asks first in an outage."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

from panels import (
    BAD,
    BUSY,
    GOOD,
    PLAIN,
    RISK,
    WARN,
    Answer,
    Line,
    Panel,
    graph,
    number,
    page,
    shares,
    time_left,
    timeline,
    verdict,
)
from promql import check, each_daemon, each_osd, figure, pgs, quantile, rate, total
from recovery import osd_states, pgs_by_state, waiting_for


def build() -> Dashboard:
    questions = [safety(), service(), waiting_for("What is recovery waiting for?"), time_left("When will it be done?")]
    rows = {
        "Now": [Line(4, questions), Line(4, figures())],
        "Health": [Line(8, [health_checks(), pgs_by_state(), osd_states()])],
        "Clients": [Line(8, clients())],
        "S3": [Line(8, s3())],
        "Capacity": [Line(8, capacity())],
        "Daemons": [Line(7, monitors()), Line(7, processes())],
    }
    return page("overview", "Whether a Shoal cluster's data is safe and served, and how it is used.", rows)


def safety() -> Panel:
    lacking, stranded = f"{pgs('degraded', 'undersized')} > 0", f"{pgs('down', 'incomplete')} > 0"
    return verdict(
        "Is my data safe?",
        "It goes by the PG that is worst off. `shoal what-if` says what one more failure would do.",
        Answer(
            "Some has no whole copy up", BAD, f"shoal_fewest_copies == 0 or shoal_objects_unfound > 0 or {stranded}"
        ),
        Answer("Some copies are damaged", BAD, check("PG_DAMAGED")),
        Answer("Some has only one copy", RISK, "shoal_fewest_copies == 1"),
        Answer("Unsure: some PGs are inactive", RISK, check("PG_AVAILABILITY")),
        Answer("Yes, with fewer copies", WARN, lacking),
        Answer("Yes, but copies share a host", WARN, check("POOL_SHARED_HOST")),
        Answer("Yes", GOOD),
    )


def service() -> Panel:
    return verdict(
        "Is it serving?",
        "Requests for a PG that is not active wait, and then get 503. A write to a full OSD gets 507.",
        Answer("Some PGs are not", BAD, check("PG_AVAILABILITY")),
        Answer("Some writes find no room", BAD, check("OSD_FULL")),
        Answer("All but unfound objects", RISK, "shoal_objects_unfound > 0"),
        Answer("Some writes are held up", RISK, check("SLOW_OPS", "OSD_UNREACHABLE")),
        Answer("Yes", GOOD),
    )


def figures() -> list[Panel]:
    return [
        number(
            "Monitors",
            "The osdmap can change only while a majority is in the quorum.",
            "none",
            {"in quorum": figure("shoal_monitors_in_quorum"), "total": figure("shoal_monitors")},
        ),
        number(
            "OSDs",
            "OSDs that run, and OSDs that placement gives data to.",
            "none",
            {"up": figure("shoal_osd_up", operator="sum"), "in": figure("shoal_osd_in", operator="sum")},
        ),
        number(
            "PGs not serving",
            "PGs that are not active. `shoal pg explain PG` says why.",
            "locale",
            {"PGs": figure(pgs("inactive"))},
            from_one=BAD,
            color=GOOD,
        ),
        number(
            "Fewest copies",
            "The whole copies on running OSDs of the PG that has the fewest.",
            "none",
            {"copies": figure("shoal_fewest_copies")},
            color=BAD,
        ),
        number("Objects", "Objects in all pools, each counted once.", "short", {"objects": figure("shoal_objects")}),
        number("Stored", "The size of all objects, each counted once.", "bytes", {"": figure("shoal_stored_bytes")}),
    ]


def health_checks() -> Panel:
    raised = 'shoal_health_check{severity="warn"} > 0 or 2 * shoal_health_check{severity="error"} > 0'
    overall = 'label_replace(shoal_health, "code", "Health", "", "")'
    return timeline(
        "Health checks",
        "The cluster's health, and each check while it was raised. docs/troubleshooting.md has the remedies. "
        "A gap in Health is a time with no quorum or no scrape.",
        {"{{code}}": figure(f"{overall} or {raised}", "code")},
        {0: Answer("OK", GOOD), 1: Answer("warning", WARN), 2: Answer("error", BAD)},
    )


def clients() -> list[Panel]:
    return [
        graph(
            "Requests",
            "As primaries answer them. `refused` is a final answer such as not found, and `retry` is sent again.",
            "reqps",
            {"{{op}} {{result}}": total(rate("shoal_client_requests_total"), "op", "result")},
        ),
        graph(
            "Client throughput",
            "Bytes that clients read and write, not counting copies.",
            "Bps",
            {"{{op}}": total(rate("shoal_client_bytes_total"), "op")},
        ),
        graph(
            "Latency",
            "From a request's arrival at its primary to the answer. It has a gap while there are no requests.",
            "s",
            {f"{{{{op}}}} p{rank}": quantile(rank / 100, "shoal_client_request_seconds", "op") for rank in (50, 99)},
        ),
    ]


def s3() -> list[Panel]:
    return [
        graph(
            "S3 requests",
            "As the gateways answer them. 4xx includes absent keys, and 5xx a full or unavailable cluster.",
            "reqps",
            {"{{operation}} {{status}}": f"{total(rate('shoal_s3_requests_total'), 'operation', 'status')} > 0"},
        ),
        graph(
            "S3 throughput",
            "Objects' bytes from and to clients, and those of unused stripes that are removed.",
            "Bps",
            {
                "{{direction}}": total(rate("shoal_s3_bytes_total"), "direction"),
                "collected": total(rate("shoal_s3_collected_bytes_total")),
            },
        ),
        graph(
            "S3 latency",
            "The 99th percentile, up to the head of the answer. That includes an upload, but not a download.",
            "s",
            {"{{operation}}": quantile(0.99, "shoal_s3_request_seconds", "operation")},
        ),
    ]


def capacity() -> list[Panel]:
    return [
        graph(
            "Space",
            "`stored` counts each object once. `used` and `capacity` are of the disks of the OSDs that are up.",
            "bytes",
            {name: figure(f"shoal_{name}_bytes") for name in ("stored", "used", "capacity")},
            {"stored": GOOD, "used": BUSY, "capacity": PLAIN},
        ),
        shares(
            "Fullness of each OSD",
            "The fullest OSD limits the cluster. The colours change at the defaults of `nearfull_ratio`, "
            "`backfillfull_ratio` and `full_ratio`.",
            {"osd.{{osd}}": f"{each_osd('shoal_store_used_bytes')} / {each_osd('shoal_store_capacity_bytes')}"},
            {0.85: WARN, 0.9: RISK, 0.95: BAD},
        ),
    ]


def monitors() -> list[Panel]:
    roles = {"learner": "purple", "candidate": RISK, "follower": BUSY, "leader": GOOD}
    role = " or ".join(f'{rank} * (shoal_raft_role{{role="{name}"}} == 1)' for rank, name in enumerate(roles))
    return [
        timeline(
            "Raft roles",
            "Each monitor's own view, so it shows even with no quorum. A gap is a monitor that was not scraped.",
            {"{{instance}}": each_daemon(role)},
            {rank: Answer(*it) for rank, it in enumerate(roles.items())},
        ),
        graph(
            "Raft commit latency",
            "The time for a majority of the monitors to store a change. Slow commits delay every failover.",
            "s",
            {f"p{rank}": quantile(rank / 100, "shoal_raft_commit_seconds") for rank in (50, 99)},
        ),
    ]


def processes() -> list[Panel]:
    memory, processor = each_daemon("process_resident_memory_bytes"), each_daemon(rate("process_cpu_seconds_total"))
    return [
        graph("Memory", "The resident memory of each daemon.", "bytes", {"{{instance}}": memory}),
        graph(
            "CPU", "The processor time of each daemon. 100% is one core.", "percentunit", {"{{instance}}": processor}
        ),
    ]
