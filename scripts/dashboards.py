"""The two Grafana dashboards."""

import json

from grafana_foundation_sdk.builders import dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import DataSourceRef, VariableRefresh

SOURCE = DataSourceRef(type_val="prometheus", uid="$source")
ONE = 'namespace="$namespace",training="$training"'
WINDOWS = ("$__rate_interval", "1h", None)
EACH = "{{namespace}}/{{training}}"


def panel(kind, title, unit, *queries):
    made = kind.Panel().title(title).unit(unit).datasource(SOURCE)
    made = made.span(6).height(4) if kind is stat else made.span(12).height(8)
    for letter, (expression, legend) in zip("ABC", queries, strict=False):
        made = made.with_target(prometheus.Dataquery().expr(expression).legend_format(legend).ref_id(letter))
    return made


def rate(metric, by, labels=ONE, window="$__rate_interval"):
    """Without a window, the total since the operator began to count."""
    series = f"apodotiko_{metric}{{{labels}}}"
    return f"sum by ({by}) (rate({series}[{window}]))" if window else f"sum by ({by}) ({series})"


def newest(expression):
    """From the shortest window in which something happened. In any other it is NaN, which no comparison lets by."""
    return " or ".join(f"({expression(window)} >= 0)" for window in WINDOWS)


def quantile(share, metric, by="le", labels=ONE):
    return newest(lambda window: f"histogram_quantile({share}, {rate(f'{metric}_bucket', by, labels, window)})")


def cold_ratio(window):
    return " / ".join(rate(metric, "training", ONE, window) for metric in ("cold_starts_total", "invocations_total"))


def gauge(metric, by="training", labels=ONE):
    return f"max by ({by}) (apodotiko_{metric}{{{labels}}})"


def spread(metric):
    return (quantile(0.5, metric), "median"), (quantile(0.95, metric), "95%")


def by_hardware(metric, labels=ONE):
    shares = {"median": 0.5, "95%": 0.95}
    return [(quantile(it, metric, "le, hardware", labels), f"{{{{hardware}}}} {name}") for name, it in shares.items()]


def board(title, uid, variables, panels):
    made = dashboard.Dashboard(title).uid(uid).tags(["apodotiko"]).refresh("30s").time("now-3h", "now")
    # Grafana stores variables by their ids, and the builder would give them all the same one.
    source = dashboard.DatasourceVariable("source").id("source")
    made = made.with_variable(source.label("Prometheus").type("prometheus"))
    for name, query in variables.items():
        variable = dashboard.QueryVariable(name).id(name).datasource(SOURCE).query(query)
        made = made.with_variable(variable.refresh(VariableRefresh.ON_TIME_RANGE_CHANGED))
    for each in panels:
        made = made.with_panel(each)
    return json.dumps(json.loads(JSONEncoder().encode(made.build())), indent=1, sort_keys=True) + "\n"


def training():
    variables = {
        "namespace": "label_values(apodotiko_training_phase, namespace)",
        "training": 'label_values(apodotiko_training_phase{namespace="$namespace"}, training)',
    }
    panels = [
        panel(stat, "Round", "none", (gauge("training_round"), "round")),
        panel(stat, "Cost", "currencyUSD", (gauge("training_cost_usd"), "cost")),
        panel(stat, "Clients training", "none", (gauge("training_busy_clients"), "training")),
        panel(stat, "Selection bias", "none", (gauge("training_selection_bias"), "most minus fewest")),
        panel(
            timeseries, "Metrics", "none", (gauge("training_metric", "metric", f'{ONE},metric!="loss"'), "{{metric}}")
        ),
        panel(timeseries, "Loss", "none", (gauge("training_metric", "metric", f'{ONE},metric="loss"'), "loss")),
        panel(timeseries, "Round time", "s", *spread("round_duration_seconds")),
        panel(timeseries, "Fold time", "s", *spread("fold_duration_seconds")),
        panel(timeseries, "Median fit", "s", (quantile(0.5, "fit_duration_seconds", "le, hardware"), "{{hardware}}")),
        panel(timeseries, "Staleness in rounds", "none", *spread("update_staleness")),
        panel(timeseries, "Fits by outcome", "ops", (rate("invocations_total", "outcome"), "{{outcome}}")),
        panel(timeseries, "Dropped updates", "ops", (rate("dropped_updates_total", "reason"), "{{reason}}")),
        panel(timeseries, "Cold-start ratio", "percentunit", (newest(cold_ratio), "cold")),
        panel(timeseries, "Time queued", "s", *by_hardware("fit_queued_seconds")),
        panel(timeseries, "Time starting", "s", *by_hardware("pod_starting_seconds")),
    ]
    return board("Apodotiko / Training", "apodotiko-training", variables, panels)


def fleet():
    both, failed, operator = "namespace, training", 'outcome=~"error|fatal|timeout"', 'job="apodotiko"'
    panels = [
        panel(stat, "Running", "none", ('sum(apodotiko_training_phase{phase="Running"})', "running")),
        panel(stat, "Stalled", "none", ("sum(apodotiko_training_stalled)", "stalled")),
        panel(stat, "Clients training", "none", ("sum(apodotiko_training_busy_clients)", "training")),
        panel(stat, "Leading operators", "none", ("sum(apodotiko_operator_leader)", "leaders")),
        panel(timeseries, "Rounds", "none", (gauge("training_round", both, ""), EACH)),
        panel(timeseries, "Cost", "currencyUSD", (gauge("training_cost_usd", both, ""), EACH)),
        panel(timeseries, "Fits by hardware", "ops", (rate("invocations_total", "hardware", ""), "{{hardware}}")),
        panel(
            timeseries, "Median fit", "s", (quantile(0.5, "fit_duration_seconds", "le, hardware", ""), "{{hardware}}")
        ),
        panel(timeseries, "Failures", "ops", (rate("invocations_total", both, failed), EACH)),
        panel(timeseries, "Cold starts", "ops", (rate("cold_starts_total", "hardware", ""), "{{hardware}}")),
        panel(timeseries, "Time queued", "s", *by_hardware("fit_queued_seconds", "")),
        panel(timeseries, "Time starting", "s", *by_hardware("pod_starting_seconds", "")),
        panel(timeseries, "Operator memory", "bytes", (f"process_resident_memory_bytes{{{operator}}}", "{{instance}}")),
        panel(timeseries, "Operator errors", "ops", (rate("operator_errors_total", "kind", ""), "{{kind}}")),
    ]
    return board("Apodotiko / Fleet", "apodotiko-fleet", {}, panels)
