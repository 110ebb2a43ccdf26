{{- /* Once the release runs, a volume for one node may be attached where this pod would not go. */}}
{{- $shared := eq .Values.modelCache.volume.accessMode "ReadWriteMany" }}
{{- if and .Values.modelCache.download (or $shared .Release.IsInstall) }}
{{- $hook := dict }}
{{- if include "covrage.seesCluster" . }}
  {{- $hook = dict "helm.sh/hook" "pre-install,pre-upgrade" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- end }}
{{- $group := omit .Values.workers.cpu "gpus" }}
{{- if not $shared }}
  {{- /* The first pod decides where such a volume is made, so this one goes where the models will. */}}
  {{- range $name, $deployment := include "covrage.deployments" . | fromYaml }}
    {{- if or (eq $name "embedder") (and .gpus (not $group.gpus)) }}{{ $group = get $.Values.workers .workers }}{{ end }}
  {{- end }}
{{- end }}
{{- $env := "" }}
{{- if or .Values.huggingFace.token .Values.huggingFace.existingSecret }}
  {{- $secret := .Values.huggingFace.existingSecret | default (printf "%s-download" (include "covrage.name" .)) }}
  {{- $env = include "covrage.secretEnv" (list "HF_TOKEN" $secret "token") }}
{{- end }}
{{- $command := list "python" "-m" "serve.download" }}
{{- if (.Values.deployments.transcriber).workers }}{{ $command = append $command "--transcriber" }}{{ end }}
{{- $pod := include "covrage.jobPod" (dict
  "root" . "name" "download" "command" $command
  "group" (merge (dict "cpus" 0.5 "memory" "2Gi") (omit $group "disk"))
  "settings" (pick (include "covrage.settings" . | fromYaml) "profile" "qwen" "siglip" "whisper" "remote" "service") "env" $env
  "account" (and .Values.serviceAccount.name (include "covrage.serviceAccount" .))
  "claims" (dict "/home/covrage/.cache" (include "covrage.claimName" (list . "model-cache" .Values.modelCache.volume)))) }}
apiVersion: batch/v1
kind: Job
metadata:
  {{- /* A Job cannot be changed, so each form of it has its own name. */}}
  {{- include "covrage.metadata" (list . (printf "download-%s" (sha256sum $pod | trunc 6))) | nindent 2 }}
  annotations: {{ toJson $hook }}
spec:
  template:
    {{- $pod | nindent 4 }}
{{- with .Values.huggingFace.token }}
---
{{- /* The release's own Secret is made only after the hooks. */}}
apiVersion: v1
kind: Secret
metadata:
  {{- include "covrage.metadata" (list $ "download") | nindent 2 }}
  annotations: {{ toJson (merge (dict "helm.sh/hook-weight" "-1") $hook) }}
data:
  token: {{ b64enc . | quote }}
{{- end }}
{{- end }}
