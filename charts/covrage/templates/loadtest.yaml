{{- if .Values.loadTest.enabled }}
{{- $command := concat (list "python" "-m" "loadtests") .Values.loadTest.args (list "--host" (include "covrage.url" .)) }}
{{- $pod := include "covrage.client" (list . "load-test" "1Gi" $command) | fromYaml }}
{{- $wait := list "bash" "-c" `until wget -q -T 10 -t 1 -O /dev/null "$0"; do sleep 10; done` (printf "%s/readyz" (include "covrage.url" .)) }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- /* A Job cannot be changed, so each revision has its own. */}}
  {{- include "covrage.metadata" (list . (printf "load-%d" .Release.Revision)) | nindent 2 }}
spec:
  backoffLimit: 0
  template:
    metadata:
      labels:
        {{- include "covrage.podLabels" (list . "load-test") | nindent 8 }}
    spec:
      initContainers:
        - {{ merge (dict "name" "wait-until-ready" "command" $wait) (omit (first $pod.containers) "args") | toJson }}
      {{- toYaml $pod | nindent 6 }}
{{- end }}
