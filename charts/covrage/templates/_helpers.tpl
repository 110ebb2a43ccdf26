{{/* KubeRay wants a letter first and at most 47 characters, and a StatefulSet has 52 for the name and "-milvus". */}}
{{- define "covrage.name" -}}
{{- $name := ternary .Release.Name (printf "%s-covrage" .Release.Name) (contains "covrage" .Release.Name) -}}
{{- if not (regexMatch "^[a-z][-a-z0-9]{0,44}$" $name) -}}
{{- fail (printf "cannot use the name %q: it needs a letter first, no dot, and at most 45 characters" $name) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{/* Pods carry nothing that changes with the chart's version, which would replace the Ray cluster.
     They leave app.kubernetes.io/name to KubeRay, whose Services select by it. */}}
{{- define "covrage.selector" -}}
app.kubernetes.io/part-of: covrage
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* Takes (list $ component). */}}
{{- define "covrage.component" -}}
{{ include "covrage.selector" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end -}}

{{/* Takes (list $ suffix). */}}
{{- define "covrage.metadata" -}}
{{- $ := first . -}}
name: {{ include "covrage.name" $ }}{{ with last . }}-{{ . }}{{ end }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "covrage.selector" $ | nindent 2 }}
  app.kubernetes.io/name: covrage
  app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $.Release.Service }}
  helm.sh/chart: {{ printf "%s-%s" $.Chart.Name $.Chart.Version | replace "+" "_" }}
{{- end -}}

{{- define "covrage.image" -}}
{{- $flavour := "cpu" -}}
{{- range include "covrage.groups" . | fromYaml }}{{ if .gpus }}{{ $flavour = "gpu" }}{{ end }}{{ end -}}
{{- $advice := "image.repository is required. No image is published: build and push one as docs/deployment.md shows, then add --set image.repository=YOUR_REGISTRY/covrage" -}}
{{- required $advice .Values.image.repository }}:{{ .Values.image.tag | default (printf "%s-%s" .Chart.AppVersion $flavour) -}}
{{- end -}}

{{- define "covrage.url" -}}
http://{{ include "covrage.name" . }}-serve-svc.{{ .Release.Namespace }}.svc:8000
{{- end -}}

{{- define "covrage.credentials" -}}
{{ .Values.credentials.existingSecret | default (printf "%s-credentials" (include "covrage.name" .)) }}
{{- end -}}

{{/* Takes (list variable secret key). */}}
{{- define "covrage.secretEnv" -}}
- name: {{ index . 0 }}
  valueFrom:
    secretKeyRef: {name: {{ index . 1 | quote }}, key: {{ index . 2 }}}
{{- end -}}

{{/* What every pod has. Takes (list $ user placement). */}}
{{- define "covrage.pod" -}}
# A Service named covrage would add COVRAGE_PORT, which is not a setting.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  {{- /* A placement that names its user has an image in which no other may run the program. */}}
  {{- if or (last .).user (not ((first .).Values.admission).assignedUsers) }}
  runAsUser: {{ index . 1 | int }}
  runAsGroup: {{ index . 1 | int }}
  fsGroup: {{ index . 1 | int }}
  {{- end }}
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- with (first .).Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
{{- with pick (last .) "nodeSelector" "tolerations" "affinity" "runtimeClassName" }}
{{ toYaml . }}
{{- end }}
{{- end -}}

{{- define "covrage.leastPrivilege" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end -}}

{{/* Takes (list $ suffix volume). */}}
{{- define "covrage.claimName" -}}
{{ (last .).existingClaim | default (printf "%s-%s" (include "covrage.name" (first .)) (index . 1)) | quote }}
{{- end -}}

{{- define "covrage.rayPods" -}}
matchLabels:
  {{- include "covrage.selector" . | nindent 2 }}
  ray.io/is-ray-node: "yes"
{{- end -}}
