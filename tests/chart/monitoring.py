"""The rendered alerts and dashboard."""

import json
import re

from tests.chart.helm import render


def rules():
    return render("production").one("PrometheusRule")["spec"]


def dashboard():
    (text,) = render("production").one("ConfigMap", "dashboard")["data"].values()
    return json.loads(text)


def queries():
    alerts = [rule["expr"] for group in rules()["groups"] for rule in group["rules"]]
    return alerts + [target["expr"] for panel in dashboard()["panels"] for target in panel["targets"]]


def series_named(query):
    """Each metric, with the labels that the query selects or groups it by. The PodMonitor adds `covrage`."""
    for grouping, name, selector in re.findall(r"(?:by \(([^)]*)\)[^{]*?)?(\w+)\{([^}]*)\}", query):
        labels = {*re.findall(r"\w+", grouping), *re.findall(r"(\w+)[=!][=~]?\"", selector)}
        yield name, frozenset(labels - {"covrage"})
