# The chart fills in RELEASE and SLOW_SECONDS.
groups:
  - name: covrage
    rules:
      - alert: CovrageDown
        expr: >-
          (count(count by (deployment) (
          ray_serve_deployment_replica_healthy{covrage="RELEASE", deployment=~"api|cascade|gallery|embedder"} == 1
          )) or vector(0)) < 4
        for: 5m
        labels: {severity: critical, covrage: "RELEASE"}
        annotations:
          summary: A part that every search needs has no healthy replica. `covrage cluster status` says why.

      - alert: CovrageServerErrors
        expr: >-
          sum(rate(ray_serve_num_http_requests_total{covrage="RELEASE", route!~"/-/.*", status_code=~"5.."}[5m]))
          / sum(rate(ray_serve_num_http_requests_total{covrage="RELEASE", route!~"/-/.*"}[5m])) > 0.05
        for: 5m
        labels: {severity: critical, covrage: "RELEASE"}
        annotations:
          summary: More than 5% of requests fail. Look at Milvus, the store and the embedder.

      - alert: CovrageDegraded
        expr: >-
          sum by (stage) (rate(ray_covrage_degraded_total{covrage="RELEASE", reason="failed"}[5m]))
          / scalar(sum(rate(ray_covrage_searches_total{covrage="RELEASE"}[5m]))) > 0.1
        for: 10m
        labels: {severity: warning, covrage: "RELEASE"}
        annotations:
          summary: The {{ $labels.stage }} stage fails in more than 10% of searches, which are answered without it.

      - alert: CovrageOverloaded
        expr: >-
          sum(rate(ray_serve_num_http_requests_total{covrage="RELEASE", status_code="429"}[5m])) > 0
          or sum(rate(ray_covrage_refused_total{covrage="RELEASE", target!="ingestion"}[5m])) > 0
        for: 10m
        labels: {severity: warning, covrage: "RELEASE"}
        annotations:
          summary: Work is being refused. Raise maxReplicas of the deployment with the longest queue.

      - alert: CovrageSlowSearches
        expr: >-
          histogram_quantile(0.95, sum by (le) (rate(ray_covrage_stage_seconds_bucket{covrage="RELEASE", stage="total"}[10m])))
          > SLOW_SECONDS
        for: 15m
        labels: {severity: warning, covrage: "RELEASE"}
        annotations:
          summary: One search in twenty takes more than SLOW_SECONDS seconds.

      - alert: CovrageReplicasDying
        expr: sum by (target) (increase(ray_covrage_retries_total{covrage="RELEASE"}[15m])) > 0
        for: 30m
        labels: {severity: warning, covrage: "RELEASE"}
        annotations:
          summary: Replicas of {{ $labels.target }} keep dying during calls, often for lack of memory.

      - alert: CovrageWritesRefused
        expr: sum(rate(ray_covrage_refused_writes_total{covrage="RELEASE"}[5m])) > 0
        for: 10m
        labels: {severity: warning, covrage: "RELEASE"}
        annotations:
          summary: Milvus or the store refuses writes, as a full one does. Searches go on, and imports are paused.
