name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      # The tests keep the Milvus server in a network namespace, which Ubuntu allows only root by default.
      - run: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
      # With CI set, a missing component fails its tests. The data that may not be shipped is not here, so they skip.
      - run: env --unset=CI make check
        env:
          UV_TORCH_BACKEND: cpu
