{{- define "covrage.milvus" -}}
args: [milvus, run, standalone]
env:
  - {name: DEPLOY_MODE, value: STANDALONE}
  - {name: ETCD_USE_EMBED, value: "true"}
  - {name: ETCD_DATA_DIR, value: /var/lib/milvus/etcd}
  - {name: ETCD_CONFIG_PATH, value: /config/etcd.yaml}
  - {name: COMMON_STORAGETYPE, value: local}
  - {name: COMMON_SECURITY_AUTHORIZATIONENABLED, value: "true"}
  {{- include "covrage.secretEnv" (list "COMMON_SECURITY_DEFAULTROOTPASSWORD" (include "covrage.credentials" .) "milvus-password") | nindent 2 }}
startupProbe:
  httpGet: {path: /healthz, port: 9091}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 90
readinessProbe:
  httpGet: {path: /healthz, port: 9091}
  timeoutSeconds: 5
livenessProbe:
  tcpSocket: {port: 19530}
  periodSeconds: 30
  timeoutSeconds: 5
{{- end }}

{{- if eq .Values.milvus.type "bundled" }}
{{- $values := .Values.milvus.bundled }}
{{ include "covrage.server" (dict "root" . "name" "milvus" "values" $values "user" $values.user "port" 19530 "dataPath" "/var/lib/milvus" "configured" true "container" (include "covrage.milvus" .)) }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "covrage.metadata" (list . "milvus") | nindent 2 }}
data:
  # The embedded etcd has no password, and only Milvus itself needs it.
  etcd.yaml: |
    listen-client-urls: http://127.0.0.1:2379
    advertise-client-urls: http://127.0.0.1:2379
    quota-backend-bytes: 4294967296
    auto-compaction-mode: revision
    auto-compaction-retention: "1000"
{{- end }}
