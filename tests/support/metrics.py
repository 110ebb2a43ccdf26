"""Reads the service's metrics page."""

from prometheus_client.parser import text_string_to_metric_families


def samples(http):
    return [sample for family in text_string_to_metric_families(http.get("/metrics").text) for sample in family.samples]


def total(samples, name, **labels):
    return sum(s.value for s in samples if s.name == f"ray_covrage_{name}" and labels.items() <= s.labels.items())
