{{- if not .Values.credentials.existingSecret }}
{{- $stored := (lookup "v1" "Secret" .Release.Namespace (include "covrage.credentials" .)).data | default dict }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "covrage.metadata" (list . "credentials") | nindent 2 }}
  annotations:
    # Milvus's volume remembers its password, so this must last as long as the data.
    helm.sh/resource-policy: keep
data:
  {{- range list "write-keys" "read-keys" "auth_token" "milvus-password" "s3-access-key" "s3-secret-key" "redis-password" }}
  {{ . }}: {{ ternary (get $stored .) (randAlphaNum 40 | b64enc) (hasKey $stored .) | quote }}
  {{- end }}
{{- end }}
