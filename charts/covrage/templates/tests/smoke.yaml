apiVersion: v1
kind: Pod
metadata:
  {{- include "covrage.metadata" (list . "test") | nindent 2 }}
    app.kubernetes.io/component: test
    {{- with .Values.pods.labels }}{{ toYaml . | nindent 4 }}{{ end }}
  annotations:
    helm.sh/hook: test
    # The pod stays until the next test, so that `helm test --logs` can read it.
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "covrage.client" (list . "test" "512Mi" (list "python" "-m" "serve.smoke" (include "covrage.url" .))) | nindent 2 }}
