{{- if (.Values.httpRoute).enabled }}
{{- $route := .Values.httpRoute }}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "covrage.metadata" (list . "") | nindent 2 }}
  {{- with $route.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  parentRefs: {{ required "httpRoute.parentRefs must name a Gateway" $route.parentRefs | toJson }}
  {{- with $route.hostnames }}
  hostnames: {{ toJson . }}
  {{- end }}
  rules:
    - matches: [{path: {type: PathPrefix, value: /}}]
      backendRefs: [{name: {{ include "covrage.name" . }}-serve-svc, port: 8000}]
      {{- with dig "timeout" "1h" $route }}
      timeouts: {request: {{ quote . }}}
      {{- end }}
{{- end }}
