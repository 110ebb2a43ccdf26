{{- if .Values.disruptionBudgets.enabled }}
{{- $pods := dict "head" 1 }}
{{- range $name, $group := include "covrage.groups" . | fromYaml }}{{ $_ := set $pods (printf "workers-%s" $name) .pods }}{{ end }}
{{- range include "covrage.bundled" . | splitList "," | compact }}{{ $_ := set $pods . 1 }}{{ end }}
{{- range $component, $count := $pods }}
{{- $floor := ternary (min $count 1) 0 $.Values.disruptionBudgets.protectSinglePods }}
{{- with max (sub $count 1) $floor }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "covrage.metadata" (list $ $component) | nindent 2 }}
spec:
  {{- /* maxUnavailable needs an owner with a scale subresource, which a RayCluster lacks. */}}
  minAvailable: {{ . }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "covrage.component" (list $ $component) | nindent 6 }}
{{- end }}
{{- end }}
{{- end }}
