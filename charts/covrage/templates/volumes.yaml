{{- $volumes := dict }}
{{- if eq .Values.milvus.type "bundled" }}{{ $_ := set $volumes "milvus" .Values.milvus.bundled.volume }}{{ end }}
{{- if eq .Values.store.type "bundled" }}{{ $_ := set $volumes "s3" .Values.store.bundled.volume }}{{ end }}
{{- if eq .Values.store.type "volume" }}{{ $_ := set $volumes "store" .Values.store.volume }}{{ end }}
{{- if eq .Values.redis.type "bundled" }}{{ $_ := set $volumes "redis" .Values.redis.bundled.volume }}{{ end }}
{{- if .Values.modelCache.enabled }}{{ $_ := set $volumes "model-cache" .Values.modelCache.volume }}{{ end }}
{{- range $name, $volume := $volumes }}
{{- if not .existingClaim }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "covrage.metadata" (list $ $name) | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [{{ .accessMode | default "ReadWriteOnce" }}]
  {{- with .storageClass }}
  storageClassName: {{ . | quote }}
  {{- end }}
  resources:
    requests: {storage: {{ .size }}}
{{- end }}
{{- end }}
