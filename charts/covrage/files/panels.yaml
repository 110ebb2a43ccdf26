# The dashboard's panels, three to a row. The chart fills in RELEASE.
- title: Searches
  unit: reqps
  legend: "{{outcome}}"
  query: sum by (outcome) (rate(ray_covrage_searches_total{covrage="RELEASE"}[$__rate_interval]))
- title: HTTP responses
  unit: reqps
  legend: "{{status_code}}"
  query: sum by (status_code) (rate(ray_serve_num_http_requests_total{covrage="RELEASE", route!~"/-/.*"}[$__rate_interval]))
- title: Degraded stages
  unit: ops
  legend: "{{stage}} {{reason}}"
  query: sum by (stage, reason) (rate(ray_covrage_degraded_total{covrage="RELEASE"}[$__rate_interval]))

- title: Median time in each stage
  unit: s
  legend: "{{stage}}"
  query: histogram_quantile(0.5, sum by (stage, le) (rate(ray_covrage_stage_seconds_bucket{covrage="RELEASE"}[$__rate_interval])))
- title: 95th percentile of time in each stage
  unit: s
  legend: "{{stage}}"
  query: histogram_quantile(0.95, sum by (stage, le) (rate(ray_covrage_stage_seconds_bucket{covrage="RELEASE"}[$__rate_interval])))
- title: Model calls for each search
  unit: short
  legend: "{{stage}}"
  query: >-
    sum by (stage) (rate(ray_covrage_model_calls_total{covrage="RELEASE"}[$__rate_interval]))
    / scalar(sum(rate(ray_covrage_searches_total{covrage="RELEASE"}[$__rate_interval])))

- title: Healthy replicas
  unit: short
  legend: "{{deployment}}"
  query: sum by (deployment) (ray_serve_deployment_replica_healthy{covrage="RELEASE"})
- title: Calls in progress
  unit: short
  legend: "{{deployment}}"
  query: sum by (deployment) (ray_serve_replica_processing_queries{covrage="RELEASE"})
- title: Calls waiting for a replica
  unit: short
  legend: "{{deployment}}"
  query: sum by (deployment) (ray_serve_deployment_queued_queries{covrage="RELEASE"})

- title: Calls refused by a full queue
  unit: ops
  legend: "{{target}}"
  query: sum by (target) (rate(ray_covrage_refused_total{covrage="RELEASE"}[$__rate_interval]))
- title: Calls that replicas took
  unit: ops
  legend: "{{deployment}} {{outcome}}"
  query: sum by (deployment, outcome) (rate(ray_covrage_calls_total{covrage="RELEASE"}[$__rate_interval]))
- title: How often each gate holds
  unit: percentunit
  legend: "{{gate}}"
  query: >-
    sum by (gate) (rate(ray_covrage_gate_decisions_total{covrage="RELEASE", holds="true"}[$__rate_interval]))
    / sum by (gate) (rate(ray_covrage_gate_decisions_total{covrage="RELEASE"}[$__rate_interval]))

- title: Cache hits
  unit: percentunit
  legend: "{{deployment}} {{cache}}"
  query: >-
    sum by (deployment, cache) (rate(ray_covrage_cache_lookups_total{covrage="RELEASE", result="hit"}[$__rate_interval]))
    / sum by (deployment, cache) (rate(ray_covrage_cache_lookups_total{covrage="RELEASE"}[$__rate_interval]))
