{{- $volumes := dict }}
{{- if eq .Values.milvus.type "bundled" }}{{ $_ := set $volumes "milvus" .Values.milvus.bundled.volume }}{{ end }}
{{- if eq .Values.store.type "bundled" }}{{ $_ := set $volumes "s3" .Values.store.bundled.volume }}{{ end }}
{{- if eq .Values.store.type "volume" }}{{ $_ := set $volumes "store" .Values.store.volume }}{{ end }}
{{- if eq .Values.redis.type "bundled" }}{{ $_ := set $volumes "redis" .Values.redis.bundled.volume }}{{ end }}
{{- if .Values.modelCache.enabled }}{{ $_ := set $volumes "model-cache" .Values.modelCache.volume }}{{ end }}
{{- range $suffix, $volume := $volumes }}
{{- if not .existingClaim }}
{{- $name := printf "%s-%s" (include "covrage.name" $) $suffix }}
{{- $claim := lookup "v1" "PersistentVolumeClaim" $.Release.Namespace $name }}
{{- if or (not $claim) (include "covrage.claimGrows" (list $ $claim $volume)) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "covrage.metadata" (list $ $suffix) | nindent 2 }}
  annotations:
    {{- include "covrage.kept" $ | nindent 4 }}
    {{- if include "covrage.seesCluster" $ }}
    # With no policy named, Helm would delete the claim before applying it.
    helm.sh/hook-delete-policy: never
    {{- end }}
spec:
  accessModes: [{{ .accessMode | default "ReadWriteOnce" }}]
  {{- with .storageClass | default ($claim.spec).storageClassName }}
  storageClassName: {{ . | quote }}
  {{- end }}
  resources:
    requests: {storage: {{ .size }}}
{{- end }}
{{- end }}
{{- end }}
