{{/* The credentials and the claims outlive the release and change behind its back. They are made by hooks, because a
     rollback applies all that an old revision's manifest holds: a revoked key, or a size that the claim has outgrown. */}}

{{/* Not empty if `lookup` works. Under `helm template` and Argo CD it does not, and a hook would be made anew at every
     sync, so there they are ordinary objects. */}}
{{- define "covrage.seesCluster" -}}
{{- if lookup "v1" "PersistentVolumeClaim" .Release.Namespace "" }}yes{{ end -}}
{{- end -}}

{{/* The annotations of such an object. */}}
{{- define "covrage.kept" -}}
helm.sh/resource-policy: keep
{{- if include "covrage.seesCluster" . }}
helm.sh/hook: pre-install,pre-upgrade
helm.sh/hook-weight: "-2"
meta.helm.sh/release-name: {{ quote .Release.Name }}
meta.helm.sh/release-namespace: {{ quote .Release.Namespace }}
{{- end }}
{{- end -}}

{{/* Not empty if an existing claim is to grow. Fails on a change that Helm cannot make. Takes (list $ claim volume). */}}
{{- define "covrage.claimGrows" -}}
{{- $claim := index . 1 -}}
{{- $volume := last . -}}
{{- $name := $claim.metadata.name -}}
{{- if $claim.metadata.deletionTimestamp -}}
  {{- fail (printf "the claim %s is still being deleted. Delete the pods that use it, and wait until it is gone" $name) -}}
{{- end -}}
{{- $class := $claim.spec.storageClassName | default "" -}}
{{- if or (ne ($volume.storageClass | default $class) $class) (not (has ($volume.accessMode | default "ReadWriteOnce") $claim.spec.accessModes)) -}}
  {{- fail (printf "the claim %s has the storageClass %q and the accessMode %s, which cannot be changed. Keep them, or name another claim in existingClaim" $name $class (join "," $claim.spec.accessModes)) -}}
{{- end -}}
{{- if gt (include "covrage.bytes" $volume.size | int64) (include "covrage.bytes" $claim.spec.resources.requests.storage | int64) -}}
  {{- /* A hook can change an object only by server-side apply, and only in the fields that Helm has applied. */ -}}
  {{- $applied := false -}}
  {{- range $claim.metadata.managedFields -}}
    {{- if and (eq .manager "helm") (eq .operation "Apply") (dig "fieldsV1" "f:spec" "f:resources" "" .) -}}
      {{- $applied = hasPrefix "v4." (first $).Capabilities.HelmVersion.Version -}}
    {{- end -}}
  {{- end -}}
  {{- if not $applied -}}
    {{- fail (printf `Helm cannot grow the claim %s itself. First run: kubectl -n %s patch pvc %s -p '{"spec":{"resources":{"requests":{"storage":"%s"}}}}'` $name $claim.metadata.namespace $name $volume.size) -}}
  {{- end -}}
  yes
{{- end -}}
{{- end -}}
