{{/* The spec of a pod that calls the API with the first write key. Takes (list $ component memory command). */}}
{{- define "covrage.client" -}}
{{- $ := first . -}}
{{ include "covrage.pod" (list $ 10001 (omit $.Values.workers.cpu "gpus")) }}
automountServiceAccountToken: false
restartPolicy: Never
containers:
  - name: {{ index . 1 }}
    image: {{ include "covrage.image" $ | quote }}
    imagePullPolicy: {{ $.Values.image.pullPolicy }}
    {{- include "covrage.leastPrivilege" $ | nindent 4 }}
    resources:
      {{- include "covrage.resources" (list $ (dict "cpus" 0.25 "memory" (index . 2))) | nindent 6 }}
    command: [bash, -c, 'COVRAGE_API_KEY="${WRITE_KEYS%%[,[:space:]]*}" exec "$@"', bash]
    args: {{ toJson (last .) }}
    env:
      - {name: NVIDIA_VISIBLE_DEVICES, value: void}
      {{- include "covrage.secretEnv" (list "WRITE_KEYS" (include "covrage.credentials" $) "write-keys") | nindent 6 }}
    volumeMounts: [{name: tmp, mountPath: /tmp}, {name: home, mountPath: /home/covrage}]
volumes: [{name: tmp, emptyDir: {}}, {name: home, emptyDir: {}}]
{{- end -}}
