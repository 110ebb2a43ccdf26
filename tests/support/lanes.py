"""Shares the tests between two workers, so that each costly fixture is made once and Ray tests never overlap."""

import pytest

RAY = ("service/", "chart/test_deploy", "load/test_service", "drills/test_drills.py::test_the_quick")
# These folders share the index of the outside clips.
LITE = ("lite/", "evaluation/")
LONGEST_FIRST = ("ray", "lite", "qwen", "gallery")
# What `make quick` runs: files that start neither a server, nor Milvus, nor a model's engine.
QUICK = """
core/ export/ compatibility/test_surface compatibility/test_paths video/ gallery/test_metadata_tables
gallery/test_loader
evaluation/test_annotations evaluation/test_metrics evaluation/test_tables evaluation/test_tuning lite/test_words
chart/test_lifecycle chart/test_objects chart/test_serve_config chart/test_values chart/test_monitoring chart/test_image
chart/test_needs chart/test_check chart/test_status
load/test_benchmarks
load/test_plan load/test_report load/test_simulation qwen/test_inputs service/test_plan service/test_pools
siglip/test_edits cpu/test_scoring servers/test_chat servers/test_requests servers/test_set_up"""


def lane(item):
    name = item.nodeid.removeprefix("tests/")
    if name.startswith(RAY) or "service" in item.fixturenames or "on_ray" in name:
        return "ray"
    return "lite" if name.startswith(LITE) else name.partition("/")[0]


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    places = {}
    for item in items:
        item.add_marker(pytest.mark.xdist_group(name := lane(item)))
        listed = item.nodeid.removeprefix("tests/").startswith(tuple(QUICK.split()))
        if listed and "control_plane" not in item.fixturenames:
            item.add_marker(pytest.mark.quick)
        # The shared service costs CPU even when idle, and lives to the end once it is started.
        shares_service = "service" in item.fixturenames
        places[item] = (LONGEST_FIRST.index(name) if name in LONGEST_FIRST else len(LONGEST_FIRST), shares_service)
    yield
    items.sort(key=places.get)
