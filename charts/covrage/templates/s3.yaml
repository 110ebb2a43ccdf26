{{- define "covrage.s3" -}}
command: [weed, -logtostderr=true, server]
args:
  - -dir=/data
  {{- /* Only the S3 gateway asks for a key, so the other parts stay on loopback. */}}
  - -ip=127.0.0.1
  - -s3
  - -s3.ip.bind=0.0.0.0
  - -s3.port.iceberg=0
  - -s3.port.lance=0
  - -master.telemetry=false
  - -master.volumeSizeLimitMB=1024
  - -volume.max=0
  - -volume.preStopSeconds=0
env:
  {{- /* Go collects garbage with no regard to the container's limit. */}}
  - {name: GOMEMLIMIT, value: {{ include "covrage.megabytes" .Values.store.bundled.memory | mulf 0.7 | int }}MiB}
  {{- include "covrage.secretEnv" (list "AWS_ACCESS_KEY_ID" (include "covrage.credentials" .) "s3-access-key") | nindent 2 }}
  {{- include "covrage.secretEnv" (list "AWS_SECRET_ACCESS_KEY" (include "covrage.credentials" .) "s3-secret-key") | nindent 2 }}
{{- /* The server has started once the bucket, a folder of the filer, is there or can be made. */}}
startupProbe:
  exec:
    command: [sh, -c, 'curl -fsI "$0" || curl -fsS -X POST "$0"', "http://127.0.0.1:8888/buckets/covrage/"]
  periodSeconds: 5
  timeoutSeconds: 5
  failureThreshold: 120
readinessProbe:
  httpGet: {path: /healthz, port: 8333}
  timeoutSeconds: 5
livenessProbe:
  httpGet: {path: /healthz, port: 8333}
  periodSeconds: 30
  timeoutSeconds: 5
{{- end }}

{{- if eq .Values.store.type "bundled" }}
{{ include "covrage.server" (dict "root" . "name" "s3" "values" .Values.store.bundled "user" 1000 "port" 8333 "dataPath" "/data" "container" (include "covrage.s3" .)) }}
{{- end }}
