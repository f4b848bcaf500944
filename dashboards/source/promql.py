"""The shapes of query that the dashboards and the alerts share.

Every result keeps the labels `namespace` and `release`, so two clusters never add up. A scrape may lack both.
"""

import re

CLUSTER = ("namespace", "release")
DAEMON = (*CLUSTER, "job", "instance")
STATUS = "shoal_status_timestamp_seconds"
METRIC = re.compile(r"\b((?:shoal|process)_\w+)(?:\{([^}]*)\})?")


def scoped(query: str, matchers: str) -> str:
    """Adds the matchers to every metric in the query."""
    return METRIC.sub(lambda it: f"{it[1]}{{{', '.join(filter(None, [it[2], matchers]))}}}", query)


def labels(*names: str) -> str:
    return f"({', '.join(names)})"


def each_cluster(operator: str, query: str, *by: str) -> str:
    return f"{operator} by {labels(*CLUSTER, *by)} ({query})"


def figure(query: str, *by: str, operator: str = "max") -> str:
    """Every monitor exports the cluster's figures. This takes them from the one that heard the leader last."""
    return each_cluster(operator, f"({query}) and on {labels(*DAEMON)} topk by {labels(*CLUSTER)} (1, {STATUS})", *by)


def check(*codes: str) -> str:
    return f'shoal_health_check{{code=~"{"|".join(codes)}"}} == 1'


def pgs(*conditions: str) -> str:
    return f'shoal_pgs_with_condition{{condition=~"{"|".join(conditions)}"}}'


def rate(counter: str) -> str:
    return f"rate({counter}[$__rate_interval])"


def total(query: str, *by: str) -> str:
    return each_cluster("sum", query, *by)


def each_osd(query: str, *by: str, only: str = "") -> str:
    """Labels an OSD's own series with its id. `topk` copes with an address that has just passed to a new id."""
    identity = f"topk by {labels(*DAEMON)} (1, shoal_osd_info{{{only}}})"
    return total(f"({query}) * on {labels(*DAEMON)} group_left (osd) {identity}", "osd", *by)


def each_daemon(query: str, *by: str) -> str:
    """Leaves out other programs, which export the `process_` metrics too."""
    return each_cluster("max", f"({query}) and on {labels(*DAEMON)} shoal_build_info", "instance", *by)


def quantile(share: float, histogram: str, *by: str, only: str = "") -> str:
    buckets = rate(f"{histogram}_bucket{{{only}}}")
    return f"histogram_quantile({share}, {total(buckets, 'le', *by)})"
