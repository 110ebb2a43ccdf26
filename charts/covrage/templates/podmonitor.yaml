{{- if .Values.monitoring.podMonitor }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "covrage.metadata" (list . "") | nindent 2 }}
    {{- with .Values.monitoring.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    {{- include "covrage.rayPods" . | nindent 4 }}
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      relabelings:
        # The alerts and the dashboard tell releases apart by this label.
        - {action: replace, targetLabel: covrage, replacement: {{ printf "%s/%s" .Release.Namespace .Release.Name | quote }}}
{{- end }}
