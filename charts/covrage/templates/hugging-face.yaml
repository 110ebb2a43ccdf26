{{- with .Values.huggingFace.token }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "covrage.metadata" (list $ "hugging-face") | nindent 2 }}
data:
  token: {{ b64enc . | quote }}
{{- end }}
