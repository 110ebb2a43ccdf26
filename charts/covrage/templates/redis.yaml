{{- define "covrage.redis" -}}
command: [redis-server, --dir, /data, --appendonly, "yes", --requirepass, $(REDIS_PASSWORD)]
env:
  {{- include "covrage.secretEnv" (list "REDIS_PASSWORD" (include "covrage.credentials" .) "redis-password") | nindent 2 }}
readinessProbe:
  tcpSocket: {port: 6379}
livenessProbe:
  tcpSocket: {port: 6379}
  periodSeconds: 30
{{- end }}

{{- if eq .Values.redis.type "bundled" }}
{{ include "covrage.server" (dict "root" . "name" "redis" "values" .Values.redis.bundled "user" 999 "port" 6379 "dataPath" "/data" "container" (include "covrage.redis" .)) }}
{{- end }}
