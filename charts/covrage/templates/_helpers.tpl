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

{{/* Takes (list $ component). */}}
{{- define "covrage.podLabels" -}}
{{ include "covrage.component" . }}
{{- with (first .).Values.pods.labels }}
{{ toYaml . }}
{{- end }}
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
{{- $tag := .Values.image.tag | default (printf "%s-%s" .Chart.AppVersion $flavour) -}}
{{- include "covrage.mirrored" (list . (printf "%s:%s" (required $advice .Values.image.repository) $tag)) -}}
{{- end -}}

{{/* The image with global.imageRegistry in place of its own registry. Takes (list $ image). */}}
{{- define "covrage.mirrored" -}}
{{- $registry := ((first .).Values.global).imageRegistry | default "" | trimSuffix "/" -}}
{{- if and $registry (not (hasPrefix (printf "%s/" $registry) (last .))) -}}
  {{- $registry }}/{{ regexReplaceAll "^([^/]*[.:][^/]*|localhost)/" (last .) "" -}}
{{- else -}}
  {{- last . -}}
{{- end -}}
{{- end -}}

{{- define "covrage.serviceAccount" -}}
{{ .Values.serviceAccount.name | default (include "covrage.name" .) | quote }}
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
{{- with (first .).Values.pods.priorityClassName }}
priorityClassName: {{ quote . }}
{{- end }}
{{ include "covrage.placement" (list (first .) (last .)) }}
{{- end -}}

{{/* Takes (list $ placement). A pod with no GPU that lands on a GPU node may take the room that a model needs there. */}}
{{- define "covrage.placement" -}}
{{- $placement := pick (deepCopy (last .)) "nodeSelector" "tolerations" "affinity" "runtimeClassName" -}}
{{- if (last .).gpus -}}
  {{- $toleration := dict "key" (first .).Values.gpuResource "operator" "Exists" "effect" "NoSchedule" -}}
  {{- $_ := set $placement "tolerations" (append ($placement.tolerations | default list) $toleration) -}}
{{- else -}}
  {{- $key := "preferredDuringSchedulingIgnoredDuringExecution" -}}
  {{- $term := dict "weight" 100 "preference" (dict "matchExpressions" (include "covrage.withoutGpus" . | fromYamlArray)) -}}
  {{- $terms := append (dig "affinity" "nodeAffinity" $key list $placement) $term -}}
  {{- $_ := mergeOverwrite $placement (dict "affinity" (dict "nodeAffinity" (dict $key $terms))) -}}
{{- end -}}
{{- toYaml $placement -}}
{{- end -}}

{{/* The labels of GPU nodes under NVIDIA's operator, Node Feature Discovery, GKE, EKS, Karpenter and AKS. */}}
{{- define "covrage.withoutGpus" -}}
- {key: nvidia.com/gpu.present, operator: NotIn, values: ["true"]}
- {key: feature.node.kubernetes.io/pci-10de.present, operator: DoesNotExist}
- {key: cloud.google.com/gke-accelerator, operator: DoesNotExist}
- {key: k8s.amazonaws.com/accelerator, operator: DoesNotExist}
- {key: karpenter.k8s.aws/instance-gpu-count, operator: DoesNotExist}
- {key: kubernetes.azure.com/accelerator, operator: DoesNotExist}
{{- end -}}

{{/* The chart's variables and then pods.env, which replaces any of the same name. Takes (list $ variables-as-YAML). */}}
{{- define "covrage.env" -}}
{{- $given := dict -}}
{{- range (first .).Values.pods.env }}{{ $_ := set $given .name . }}{{ end -}}
{{- $variables := list -}}
{{- range last . | fromYamlArray -}}
  {{- if not (hasKey $given .name) }}{{ $variables = append $variables . }}{{ end -}}
{{- end -}}
{{- toYaml (concat $variables (first .).Values.pods.env) -}}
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
