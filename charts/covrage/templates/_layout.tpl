{{/* The profile's deployments, each with its worker group and the Ray resource that keeps it there. */}}
{{- define "covrage.deployments" -}}
{{- $deployments := deepCopy .Values.deployments -}}
{{- if has .Values.profile (list "cpu" "lite") }}{{ $deployments = omit $deployments "generator" }}{{ end -}}
{{- if eq .Values.profile "siglip" }}{{ $deployments = omit $deployments "reranker" "generator" }}{{ end -}}
{{- /* A role on a model server keeps a replica that prepares its frames, among the other CPU work. */ -}}
{{- range $name, $server := .Values.settings.remote -}}
  {{- if and ($server).url (ne $name "transcriber") -}}
    {{- $_ := set $deployments $name (mergeOverwrite (deepCopy (get $.Values.deployments $name)) (dict "workers" "cpu")) -}}
    {{- $_ := set (get $deployments $name) "gpus" 0 -}}
  {{- end -}}
{{- end -}}
{{- range $name, $deployment := $deployments -}}
  {{- $_ := set $deployment "resource" (printf "covrage-%s" (ternary $name "cpu" (hasKey $deployment "workers"))) -}}
  {{- $_ := set $deployment "workers" ($deployment.workers | default "cpu") -}}
{{- end -}}
{{- toYaml $deployments -}}
{{- end -}}

{{/* The worker groups in use. Each gets `resources`, the Ray resources that it declares, and `pods`, the number that
     the fewest replicas need. serve/cluster/needs.py counts in the same way. */}}
{{- define "covrage.groups" -}}
{{- $groups := dict -}}
{{- range $name, $deployment := include "covrage.deployments" . | fromYaml -}}
  {{- $given := get $.Values.workers .workers | required (printf "deployments.%s.workers: there is no workers.%s" $name .workers) -}}
  {{- $group := get $groups .workers | default (merge (dict "resources" dict) (deepCopy $given)) -}}
  {{- $_ := set $group.resources .resource "1" -}}
  {{- $_ := set $group "cpusAsked" (addf $group.cpusAsked (mulf .minReplicas .cpus)) -}}
  {{- $_ := set $group "gpusAsked" (addf $group.gpusAsked (mulf .minReplicas .gpus)) -}}
  {{- $_ := set $groups .workers $group -}}
{{- end -}}
{{- range $groups -}}
  {{- /* KubeRay rounds a pod's CPUs up for Ray. */ -}}
  {{- $_ := set . "pods" (max .minPods (divf .cpusAsked (ceil .cpus) | ceil) (divf .gpusAsked (.gpus | default 1) | ceil)) -}}
{{- end -}}
{{- toYaml $groups -}}
{{- end -}}

{{/* The bundled servers, separated by commas. */}}
{{- define "covrage.bundled" -}}
{{- $names := list -}}
{{- range $name, $server := dict "milvus" .Values.milvus "s3" .Values.store "redis" .Values.redis -}}
  {{- if eq .type "bundled" }}{{ $names = append $names $name }}{{ end -}}
{{- end -}}
{{- join "," $names -}}
{{- end -}}

{{/* The impossible combinations that take arithmetic; values.schema.json has the others. */}}
{{- define "covrage.validate" -}}
{{- $groups := include "covrage.groups" . | fromYaml -}}
{{- range $name, $deployment := include "covrage.deployments" . | fromYaml -}}
  {{- $group := get $groups .workers -}}
  {{- if gt .minReplicas .maxReplicas -}}
    {{- fail (printf "deployments.%s: minReplicas is above maxReplicas" $name) -}}
  {{- end -}}
  {{- if or (gt (float64 .cpus) (ceil $group.cpus)) (gt (float64 .gpus) (float64 $group.gpus)) -}}
    {{- fail (printf "deployments.%s: one replica asks for more CPUs or GPUs than a pod of workers.%s has" $name .workers) -}}
  {{- end -}}
  {{- if gt (dig "qwen" $name "tensor_parallel" 1 $.Values.settings | float64) (maxf 1 .gpus) -}}
    {{- fail (printf "deployments.%s: gpus is below settings.qwen.%s.tensor_parallel" $name $name) -}}
  {{- end -}}
{{- end -}}
{{- range $name, $group := $groups -}}
  {{- if gt .pods .maxPods -}}
    {{- fail (printf "workers.%s: minPods and the fewest replicas need %v pods, and maxPods is %v" $name .pods .maxPods) -}}
  {{- end -}}
{{- end -}}
{{- end -}}
