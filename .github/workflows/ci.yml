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

  kind:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    env:
      SERVICE: ray.io/originated-from-cr-name=covrage
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: azure/setup-helm@v4
        with:
          version: v4.3.1
      - uses: helm/kind-action@v1
        with:
          cluster_name: kind
      - name: Build the image
        run: |
          sudo rm -rf /usr/share/dotnet /usr/local/lib/android /usr/local/.ghcup
          docker build --target cpu --tag covrage:kind .
          docker builder prune --all --force
          kind load docker-image covrage:kind
      - name: Install and test
        run: |
          yq '.image = {"repository": "covrage", "tag": "kind"} | {"covrage": .}' charts/covrage/values-no-gpu.yaml > kind.yaml
          helm dependency update charts/covrage-stack
          helm install covrage charts/covrage-stack --values kind.yaml
          helm test covrage --logs --timeout 30m
      - name: Upgrade a threshold, in place
        run: |
          before=$(kubectl get pods --selector ray.io/is-ray-node --output name)
          helm upgrade covrage charts/covrage-stack --reuse-values --set covrage.gates.bypass_margin=0.9
          helm test covrage --logs --timeout 10m
          test "$before" = "$(kubectl get pods --selector ray.io/is-ray-node --output name)"
      - name: Roll back, which keeps a rotated key
        run: |
          kubectl patch secret covrage-credentials --patch "{\"stringData\":{\"read-keys\":\"$(openssl rand -hex 20)\"}}"
          before=$(kubectl get secret covrage-credentials --output 'jsonpath={.data}')
          helm rollback covrage
          test "$before" = "$(kubectl get secret covrage-credentials --output 'jsonpath={.data}')"
      - name: Upgrade the pods
        run: |
          helm upgrade covrage charts/covrage-stack --reuse-values --set covrage.pods.annotations.round=second
          kubectl delete raycluster --selector "$SERVICE" --cascade=foreground --timeout 10m
          helm test covrage --logs --timeout 30m
          kubectl get pods --selector ray.io/node-type=worker --output yaml | grep 'round: second'
      - name: Uninstall, which keeps the data
        run: |
          helm uninstall covrage --wait --timeout 10m
          test -z "$(kubectl get raycluster --selector "$SERVICE" --output name)"
          kubectl get pvc/covrage-milvus pvc/covrage-s3 secret/covrage-credentials
      - name: Show what went wrong
        if: failure()
        run: |
          kubectl describe rayservices,rayclusters,pods
          kubectl logs --selector app.kubernetes.io/instance=covrage --all-containers --prefix --tail 100
