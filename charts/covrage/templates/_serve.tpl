{{/* The builder's arguments. Addresses are here and not in the pods' variables, so changing one keeps the cluster. */}}
{{- define "covrage.settings" -}}
{{- $name := include "covrage.name" . -}}
{{- $milvus := dict "uri" .Values.milvus.external.uri -}}
{{- if eq .Values.milvus.type "bundled" -}}
  {{- $milvus = dict "uri" (printf "http://%s-milvus.%s.svc:19530" $name .Release.Namespace) -}}
{{- end -}}
{{- $store := dict "url" "/store" -}}
{{- if eq .Values.store.type "bucket" -}}
  {{- $store = pick .Values.store.bucket "url" "options" -}}
{{- else if eq .Values.store.type "bundled" -}}
  {{- $endpoint := printf "http://%s-s3.%s.svc:8333" $name .Release.Namespace -}}
  {{- $store = dict "url" "s3://covrage" "options" (dict "endpoint" $endpoint "region" "us-east-1" "allow_http" true) -}}
{{- end -}}
{{- with (.Values.store.sources).options }}{{ $_ := set $store "source_options" . }}{{ end -}}
{{- /* A draining pod spends half its time waiting for replacements, and half finishing its calls. */ -}}
{{- $defaults := dict "service" (dict "drain_seconds" (div .Values.pods.drainSeconds 2)) -}}
{{- toYaml (mergeOverwrite $defaults (deepCopy .Values.settings) (dict "profile" .Values.profile "milvus" $milvus "store" $store)) -}}
{{- end -}}

{{- define "covrage.serveConfig" -}}
# KubeRay's readiness probe asks each worker's proxy.
proxy_location: EveryNode
http_options: {host: 0.0.0.0, port: 8000}
applications:
  - name: covrage
    import_path: serve.app:build
    route_prefix: /
    args:
      {{- include "covrage.settings" . | nindent 6 }}
    deployments:
      {{- range $name, $deployment := include "covrage.deployments" . | fromYaml }}
      - name: {{ $name }}
        {{- if eq $name "cascade" }}
        user_config:
          policy: {{ $.Values.policy | default "null" }}
          gates: {{ toJson $.Values.gates }}
        {{- end }}
        autoscaling_config:
          min_replicas: {{ .minReplicas }}
          max_replicas: {{ .maxReplicas }}
          target_ongoing_requests: {{ .target }}
          upscale_delay_s: {{ $.Values.autoscaling.upSeconds }}
          downscale_delay_s: {{ $.Values.autoscaling.downSeconds }}
          {{- /* serve/deployments/environment.py says why this deprecated field is still here. */}}
          metrics_interval_s: 1
          look_back_period_s: {{ max $.Values.autoscaling.upSeconds 2 }}
          {{- if eq $name "reranker" }}
          policy: {policy_function: serve.deployments.autoscaling.on_pairs}
          {{- end }}
        {{- if and (float64 .gpus) (lt (float64 .gpus) 1.0) }}
        # Memory shares add up for one replica of each role on a GPU, not for two of the largest.
        max_replicas_per_node: 1
        {{- end }}
        ray_actor_options:
          num_cpus: {{ .cpus }}
          num_gpus: {{ .gpus | default 0 }}
          resources: { {{- .resource }}: 0.001}
      {{- end }}
{{- end -}}
