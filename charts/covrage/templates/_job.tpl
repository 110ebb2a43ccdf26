{{/* The pod template of a job that runs covrage's image with `pods`' variables and volumes. Takes a dict: root, name,
     group (its placement and sizes), command, settings, env (as YAML), envFrom, account and claims (mount path: name). */}}
{{- define "covrage.jobPod" -}}
{{- $ := .root -}}
{{- $env := list (dict "name" "NVIDIA_VISIBLE_DEVICES" "value" "void") -}}
{{- range $section, $value := .settings -}}
  {{- /* Kubernetes would expand $(NAME). */ -}}
  {{- $text := ternary $value (toJson $value) (kindIs "string" $value) | replace "$" "$$" -}}
  {{- $env = append $env (dict "name" (printf "COVRAGE_%s" (upper $section)) "value" $text) -}}
{{- end -}}
metadata:
  labels:
    {{- include "covrage.podLabels" (list $ .name) | nindent 4 }}
spec:
  {{- include "covrage.pod" (list $ 10001 .group) | nindent 2 }}
  {{- with .account }}
  serviceAccountName: {{ . }}
  {{- end }}
  automountServiceAccountToken: false
  restartPolicy: Never
  containers:
    - name: {{ .name }}
      image: {{ include "covrage.image" $ | quote }}
      imagePullPolicy: {{ $.Values.image.pullPolicy }}
      {{- include "covrage.leastPrivilege" $ | nindent 6 }}
      resources:
        {{- include "covrage.resources" (list $ .group) | nindent 8 }}
      command: {{ toJson .command }}
      env:
        {{- include "covrage.env" (list $ (printf "%s\n%s" (toYaml $env) .env)) | nindent 8 }}
      {{- with .envFrom }}
      envFrom: {{ toJson . }}
      {{- end }}
      volumeMounts:
        - {name: tmp, mountPath: /tmp}
        - {name: home, mountPath: /home/covrage}
        {{- range $path, $claim := .claims }}
        - {name: claim-{{ base $path | trimPrefix "." }}, mountPath: {{ $path }}}
        {{- end }}
        {{- with $.Values.pods.volumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    - {name: tmp, emptyDir: {}}
    - {name: home, emptyDir: {}}
    {{- range $path, $claim := .claims }}
    - name: claim-{{ base $path | trimPrefix "." }}
      persistentVolumeClaim: {claimName: {{ $claim }}}
    {{- end }}
    {{- with $.Values.pods.volumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end -}}
