"""The kinds of panel that the dashboards use, and the page that holds them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.models import common as style
from grafana_foundation_sdk.models import dashboard as model

from promql import DAEMON, STATUS, figure, labels, scoped

Panel = stat.Panel | timeseries.Panel | statetimeline.Panel | bargauge.Panel
Kind = TypeVar("Kind", stat.Panel, timeseries.Panel, statetimeline.Panel, bargauge.Panel)

SOURCE = model.DataSourceRef("prometheus", "${datasource}")
SCOPE = 'namespace=~"$namespace", release=~"$release"'
GRID_WIDTH = 24
GOOD, BUSY, WARN, RISK, BAD, PLAIN = "green", "blue", "yellow", "orange", "red", "text"


class Answer(NamedTuple):
    text: str
    color: str
    when: str = STATUS


class Line(NamedTuple):
    """Panels side by side, which share the page's width evenly."""

    height: int
    panels: Sequence[Panel]


def page(name: str, description: str, rows: Mapping[str, Sequence[Line]]) -> dashboard.Dashboard:
    siblings = dashboard.DashboardLink("Shoal").type(model.DashboardLinkType.DASHBOARDS).tags(["shoal"])
    board = (
        dashboard.Dashboard(f"Shoal / {name.capitalize()}")
        .uid(f"shoal-{name}")
        .description(description)
        .tags(["shoal"])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(siblings.include_vars(True).keep_time(True))
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        # With no such labels these two are empty, which matches just the series that lack them.
        .with_variable(variable("namespace", "Namespace", "shoal_build_info"))
        .with_variable(variable("release", "Release", 'shoal_build_info{namespace=~"$namespace"}'))
    )
    panel_id = 0
    for title, lines in rows.items():
        board.with_row(dashboard.Row(title).id(panel_id := panel_id + 1))
        for height, panels in lines:
            for panel in panels:
                board.with_panel(panel.id(panel_id := panel_id + 1).height(height).span(GRID_WIDTH // len(panels)))
    return board


def variable(label: str, title: str, series: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(label)
        .label(title)
        .datasource(SOURCE)
        .query(f"label_values({series}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.NATURAL_ASC)
    )


def number(
    title: str, description: str, unit: str, queries: Mapping[str, str], from_one: str = PLAIN, color: str = PLAIN
) -> stat.Panel:
    """The present values. They are instant queries, so that a silent cluster shows no old figure."""
    text = style.BigValueTextMode.VALUE_AND_NAME if len(queries) > 1 else style.BigValueTextMode.VALUE
    return (
        _filled(stat.Panel(), title, description, unit, queries, is_instant=True)
        .reduce_options(_latest())
        .graph_mode(style.BigValueGraphMode.NONE)
        .color_mode(style.BigValueColorMode.VALUE)
        .text_mode(text)
        .thresholds(_steps(color, {1: from_one}))
        .no_value("Unknown")
    )


def headline(title: str, description: str, unit: str, query: str, words: list[model.ValueMapping]) -> stat.Panel:
    return (
        number(title, description, unit, {title: query}, from_one=RISK, color=RISK)
        .color_mode(style.BigValueColorMode.BACKGROUND)
        .text(common.VizTextDisplayOptions().value_size(22))
        .mappings(words)
        .no_value("Unknown: no quorum or no scrape")
    )


def verdict(title: str, description: str, *answers: Answer) -> stat.Panel:
    """Shows the first answer that applies. Its value counts down to 0 for the last, which always does."""
    ranked = dict(enumerate(reversed(answers)))
    cases = [f"{rank} * group by {labels(*DAEMON)} ({answer.when})" for rank, answer in reversed(ranked.items())]
    return headline(title, description, "none", figure(" or ".join(cases)), [_words(ranked)])


def time_left(title: str) -> stat.Panel:
    unknown = model.DashboardSpecialValueMapOptions(
        model.SpecialValueMatch.NA_N, model.ValueMappingResult("Unknown: nothing is moving", RISK)
    )
    return headline(
        title,
        "The time left at the measured rate. Copies of an OSD that is down start to move once it is marked out.",
        "dtdurations",
        figure("shoal_recovery_eta_seconds"),
        [_words({0: Answer("Nothing to move", GOOD)}), model.SpecialValueMap(unknown)],
    ).thresholds(_steps(RISK, {0: BUSY}))


def graph(
    title: str, description: str, unit: str, queries: Mapping[str, str], colors: Mapping[str, str] | None = None
) -> timeseries.Panel:
    """`colors` goes by a pattern for the legend, and the last match wins. A series named `limit` is dashed."""
    panel = (
        _filled(timeseries.Panel(), title, description, unit, queries, is_instant=False)
        .axis_soft_min(0)
        .fill_opacity(10)
        .show_points(style.VisibilityMode.AUTO)
        .point_size(3)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
        .legend(_legend().show_legend(True))
        .tooltip(common.VizTooltipOptions().mode(style.TooltipDisplayMode.MULTI).sort(style.SortOrder.DESCENDING))
    )
    for pattern, color in (colors or {}).items():
        panel.override_by_regexp(f"/{pattern}/", [model.DynamicConfigValue("color", _fixed(color).build())])
    if "limit" in queries:
        dashed = {
            "color": _fixed(BAD).build(),
            "custom.lineStyle": style.LineStyle("dash", [10, 10]),
            "custom.fillOpacity": 0,
        }
        panel.override_by_name("limit", [model.DynamicConfigValue(*setting) for setting in dashed.items()])
    return panel


def counts(
    title: str, description: str, queries: Mapping[str, str], colors: Mapping[str, str] | None = None
) -> timeseries.Panel:
    """A graph of whole numbers, which change in steps."""
    panel = graph(title, description, "locale", queries, colors)
    return panel.decimals(0).line_interpolation(style.LineInterpolation.STEP_AFTER)


def stacked(panel: timeseries.Panel) -> timeseries.Panel:
    return panel.stacking(common.StackingConfig().mode(style.StackingMode.NORMAL).group("A")).fill_opacity(60)


def timeline(
    title: str, description: str, queries: Mapping[str, str], states: Mapping[int, Answer]
) -> statetimeline.Panel:
    return (
        _filled(statetimeline.Panel(), title, description, "none", queries, is_instant=False)
        .mappings([_words(states)])
        .color_scheme(_fixed(PLAIN))
        .merge_values(True)
        .show_value(style.VisibilityMode.AUTO)
        .fill_opacity(80)
        .per_page(20)
        .legend(_legend().show_legend(False))
        .tooltip(common.VizTooltipOptions().mode(style.TooltipDisplayMode.SINGLE).sort(style.SortOrder.NONE))
    )


def shares(title: str, description: str, queries: Mapping[str, str], steps: Mapping[float, str]) -> bargauge.Panel:
    return (
        _filled(bargauge.Panel(), title, description, "percentunit", queries, is_instant=True)
        .reduce_options(_latest())
        .min(0)
        .max(1)
        .orientation(style.VizOrientation.HORIZONTAL)
        .display_mode(style.BarGaugeDisplayMode.BASIC)
        .thresholds(_steps(GOOD, steps))
    )


def _filled(panel: Kind, title: str, description: str, unit: str, queries: Mapping[str, str], is_instant: bool) -> Kind:
    for index, (legend, query) in enumerate(queries.items()):
        target = prometheus.Dataquery().ref_id(chr(ord("A") + index)).datasource(SOURCE)
        target.expr(scoped(query, SCOPE)).legend_format(legend)
        panel.with_target(target.instant() if is_instant else target.range())
    return panel.title(title).description(description).unit(unit).datasource(SOURCE)


def _words(states: Mapping[int, Answer]) -> model.ValueMap:
    return model.ValueMap({str(value): model.ValueMappingResult(it.text, it.color) for value, it in states.items()})


def _steps(base: str, steps: Mapping[float, str]) -> dashboard.ThresholdsConfig:
    thresholds = [model.Threshold(None, base), *(model.Threshold(*step) for step in steps.items())]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(thresholds)


def _fixed(color: str) -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color(color)


def _latest() -> common.ReduceDataOptions:
    # `lastNotNull` would drop the NaN that stands for an unknown figure.
    return common.ReduceDataOptions().calcs(["last"])


def _legend() -> common.VizLegendOptions:
    return common.VizLegendOptions().display_mode(style.LegendDisplayMode.LIST).placement(style.LegendPlacement.BOTTOM)
