{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "covrage.metadata" (list . "") | nindent 2 }}
spec:
  podSelector:
    {{- include "covrage.rayPods" . | nindent 4 }}
  policyTypes: [Ingress]
  ingress:
    # Ray's processes talk to each other on ports of their own choosing.
    - from:
        - podSelector:
            {{- include "covrage.rayPods" . | nindent 12 }}
    - ports: [{port: 8000}]
      {{- with .Values.networkPolicy.apiFrom }}
      from:
        {{- toYaml . | nindent 8 }}
        - podSelector:
            matchLabels:
              {{- include "covrage.selector" $ | nindent 14 }}
      {{- end }}
    - ports: [{port: 8265}, {port: 8000}]
      from:
        {{- toYaml .Values.networkPolicy.operatorFrom | nindent 8 }}
    {{- if .Values.monitoring.podMonitor }}
    - ports: [{port: 8080}]
      from:
        {{- toYaml .Values.networkPolicy.metricsFrom | nindent 8 }}
    {{- end }}
{{- end }}
