{{- if (.Values.backup).enabled }}
{{- /* `helm upgrade --reuse-values` leaves out the defaults of values that an older chart lacked. */}}
{{- $backup := merge (deepCopy .Values.backup) (dict "schedule" "0 3 * * *" "cpus" 0.5 "memory" "1Gi") }}
{{- $store := omit (include "covrage.settings" . | fromYaml).store "source_options" }}
{{- with $backup.options }}{{ $_ := set $store "source_options" . }}{{ end }}
{{- $secrets := list }}
{{- with and (eq .Values.store.type "bucket") .Values.store.bucket.existingSecret }}
  {{- $secrets = append $secrets (dict "secretRef" (dict "name" .)) }}
{{- end }}
{{- with $backup.existingSecret }}
  {{- $secrets = append $secrets (dict "prefix" "COVRAGE_STORE__SOURCE_OPTIONS__" "secretRef" (dict "name" .)) }}
{{- end }}
{{- $claims := dict }}
{{- with $backup.existingClaim }}{{ $_ := set $claims "/backup" (quote .) }}{{ end }}
{{- if eq .Values.store.type "volume" }}
  {{- $_ := set $claims "/store" (include "covrage.claimName" (list . "store" .Values.store.volume)) }}
{{- end }}
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "covrage.metadata" (list . "backup") | nindent 2 }}
spec:
  schedule: {{ quote $backup.schedule }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      {{- /* A run that was killed holds the place for two minutes, which these tries outlast. */}}
      backoffLimit: 4
      template:
        {{- include "covrage.jobPod" (dict
          "root" . "name" "backup" "command" (list "covrage" "backup" $backup.place)
          "group" (merge (pick $backup "cpus" "memory") (omit .Values.workers.cpu "disk" "gpus"))
          "settings" (dict "store" $store) "env" (include "covrage.storeSecrets" .) "envFrom" $secrets
          "account" (include "covrage.serviceAccount" .) "claims" $claims) | nindent 8 }}
{{- end }}
