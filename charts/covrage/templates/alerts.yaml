{{- if .Values.monitoring.alerts }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "covrage.metadata" (list . "") | nindent 2 }}
    {{- with .Values.monitoring.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  {{- .Files.Get "files/alerts.yaml"
    | replace "SLOW_SECONDS" (toString .Values.monitoring.slowSeconds)
    | replace "RELEASE" (printf "%s/%s" .Release.Namespace .Release.Name)
    | nindent 2 }}
{{- end }}
