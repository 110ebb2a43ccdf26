{{- if not .Values.credentials.existingSecret }}
{{- $stored := (lookup "v1" "Secret" .Release.Namespace (include "covrage.credentials" .)).data | default dict }}
{{- $missing := dict }}
{{- range list "write-keys" "read-keys" "auth_token" "milvus-password" "s3-access-key" "s3-secret-key" "redis-password" }}
  {{- if not (hasKey $stored .) }}{{ $_ := set $missing . (randAlphaNum 40 | b64enc) }}{{ end }}
{{- end }}
{{- if $missing }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "covrage.metadata" (list . "credentials") | nindent 2 }}
  annotations:
    {{- /* Milvus's volume remembers its password, so this must last as long as the data. */}}
    {{- include "covrage.kept" . | nindent 4 }}
data:
  {{- range $key, $value := merge $stored $missing }}
  {{ quote $key }}: {{ quote $value }}
  {{- end }}
{{- end }}
{{- end }}
