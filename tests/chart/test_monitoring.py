"""The alerts and the dashboard's queries, in real promtool."""

import re
import subprocess

import yaml

from tests.chart.helm import render
from tests.chart.monitoring import dashboard, queries, rules, series_named
from tests.support.install_tools import tool

HEALTHY = {
    f'ray_serve_deployment_replica_healthy{{deployment="{name}"': "1x60"
    for name in ("api", "cascade", "gallery", "embedder")
}
CALM = {
    **HEALTHY,
    'ray_serve_num_http_requests_total{route="/", status_code="200"': "0+100x60",
    'ray_serve_num_http_requests_total{route="/", status_code="500"': "0+1x60",
    'ray_covrage_searches_total{outcome="ok"': "0+100x60",
    'ray_covrage_degraded_total{stage="verify", reason="failed"': "0+1x60",
    'ray_covrage_refused_total{target="reranker"': "0x60",
    'ray_covrage_retries_total{target="reranker"': "0x40 1x20",
    'ray_covrage_stage_seconds_bucket{stage="total", le="40"': "0+99x60",
    'ray_covrage_stage_seconds_bucket{stage="total", le="80"': "0+99x60",
    'ray_covrage_stage_seconds_bucket{stage="total", le="+Inf"': "0+100x60",
}
TROUBLE = {
    "CovrageDown": {'ray_serve_deployment_replica_healthy{deployment="embedder"': "1x30 stale"},
    "CovrageServerErrors": {'ray_serve_num_http_requests_total{route="/", status_code="503"': "0+10x60"},
    "CovrageDegraded": {'ray_covrage_degraded_total{stage="rerank", reason="failed"': "0+20x60"},
    "CovrageOverloaded": {'ray_covrage_refused_total{target="reranker"': "0+1x60"},
    "CovrageSlowSearches": {'ray_covrage_stage_seconds_bucket{stage="total", le="40"': "0+10x60"},
    "CovrageWritesRefused": {'ray_covrage_refused_writes_total{deployment="gallery"': "0+1x60"},
    "CovrageReplicasDying": {'ray_covrage_retries_total{target="reranker"': "0+1x60"},
}


def promtool(folder, *arguments, **files):
    for name, content in files.items():
        (folder / name).write_text(yaml.safe_dump(content))
    done = subprocess.run([tool("promtool"), *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_alerts_and_the_dashboards_queries_parse(tmp_path):
    records = [
        {"record": f"q{n}", "expr": query.replace("$__rate_interval", "1m")} for n, query in enumerate(queries())
    ]
    recorded = {"groups": [{"name": "all", "rules": records}]}
    promtool(tmp_path, "check", "rules", "--lint-fatal", "alerts", "recorded", alerts=rules(), recorded=recorded)
    panels = dashboard()["panels"]
    assert len({(panel["gridPos"]["x"], panel["gridPos"]["y"]) for panel in panels}) == len(panels) > 10


def test_each_alert_fires_for_its_own_trouble_and_no_other(tmp_path):
    assert TROUBLE.keys() == {rule["alert"] for rule in rules()["groups"][0]["rules"]}

    def case(series, firing):
        return {
            "interval": "1m",
            "input_series": [
                {"series": f'{name}, covrage="video/demo"}}', "values": values} for name, values in series.items()
            ],
            "promql_expr_test": [
                {
                    "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                    "eval_time": "55m",
                    "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in firing],
                }
            ],
        }

    cases = [case(CALM, []), *(case({**CALM, **series}, [alert]) for alert, series in TROUBLE.items())]
    promtool(tmp_path, "test", "rules", "cases", alerts=rules(), cases={"rule_files": ["alerts"], "tests": cases})


def test_every_query_selects_the_label_that_the_podmonitor_adds():
    (endpoint,) = render("production").one("PodMonitor")["spec"]["podMetricsEndpoints"]
    (added,) = endpoint["relabelings"]
    for query in queries():
        selected = query.count(f'{{{added["targetLabel"]}="{added["replacement"]}"')
        assert selected == len(re.findall(r"\bray_", query)) == len(list(series_named(query))) > 0, query
    for pod in render("production").ray_pods.values():
        assert endpoint["port"] in [port["name"] for port in pod["spec"]["containers"][0]["ports"]]
