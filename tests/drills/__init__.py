"""Faults done to the real local service under bounded load, and tests of the checks that they make.

A drill is a test with the marker `drill` in a subfolder: `kill-service` is `test_kill_service`. It counts every other
process that pytest has started as left behind, so it runs only under exactly `-m drill`, as in `pytest -m drill -s
tests/drills/faults/test_node.py`. pytest also takes `--quick` and `--seeds`. The drills in `shared_service/` use one
service.

Ray, Milvus and the store are real. Unless a drill names its models, they only look at colour. `overload` and `limits`
time refusals, so they fail on a busy machine.
"""
