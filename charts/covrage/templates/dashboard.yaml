{{- if .Values.monitoring.dashboard }}
{{- $release := printf "%s/%s" .Release.Namespace .Release.Name }}
{{- $panels := list }}
{{- range $index, $panel := .Files.Get "files/panels.yaml" | replace "RELEASE" $release | fromYamlArray }}
  {{- $panels = append $panels (dict
    "id" (add1 $index)
    "type" "timeseries"
    "title" .title
    "datasource" (dict "type" "prometheus" "uid" "${source}")
    "gridPos" (dict "x" (mul 8 (mod $index 3)) "y" (mul 8 (div $index 3)) "w" 8 "h" 8)
    "fieldConfig" (dict "defaults" (dict "unit" .unit "min" 0) "overrides" list)
    "targets" (list (dict "refId" "A" "expr" .query "legendFormat" .legend))) }}
{{- end }}
{{- $dashboard := dict
  "uid" (sha1sum $release)
  "title" (printf "covrage (%s)" $release)
  "schemaVersion" 39
  "refresh" "30s"
  "time" (dict "from" "now-3h" "to" "now")
  "templating" (dict "list" (list (dict "name" "source" "type" "datasource" "query" "prometheus")))
  "panels" $panels }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "covrage.metadata" (list . "dashboard") | nindent 2 }}
    grafana_dashboard: "1"
data:
  {{ replace "/" "-" $release }}.json: |
    {{- toPrettyJson $dashboard | nindent 4 }}
{{- end }}
