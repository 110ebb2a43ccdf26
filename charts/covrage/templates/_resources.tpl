{{/* Quantities are written as Kubernetes writes them back. Otherwise the first controller to update an object would
     seem to have changed them, and would own them against the next `helm upgrade`. */}}
{{- define "covrage.cpus" -}}
{{- $thousandths := mulf . 1000 | ceil | int64 -}}
{{- ternary (div $thousandths 1000 | toString) (printf "%dm" $thousandths) (eq (mod $thousandths 1000) 0) | quote -}}
{{- end -}}

{{/* Any quantity that Kubernetes may hold, as a number. */}}
{{- define "covrage.bytes" -}}
{{- $unit := regexFind "[A-Za-z]+$" . -}}
{{- $bytes := trimSuffix $unit . | float64 -}}
{{- range until (get (dict "" 0 "m" 0 "k" 1 "K" 1 "M" 2 "G" 3 "T" 4 "P" 5 "E" 6) (trimSuffix "i" $unit)) -}}
  {{- $bytes = mulf $bytes (ternary 1024 1000 (hasSuffix "i" $unit)) -}}
{{- end -}}
{{- divf $bytes (ternary 1000 1 (eq $unit "m")) | ceil | int64 -}}
{{- end -}}

{{/* A size as a whole number of M, or of Mi if its own unit is binary. */}}
{{- define "covrage.megabytes" -}}
{{- $step := ternary 1024 1000 (hasSuffix "i" .) -}}
{{- mulf (regexFind "^[0-9.]+" .) (get (dict "M" 1 "G" $step "T" (mul $step $step)) (regexFind "[MGT]" .)) | ceil | int64 -}}
{{- end -}}

{{- define "covrage.size" -}}
{{- $step := ternary 1024 1000 (hasSuffix "i" .) -}}
{{- $amount := include "covrage.megabytes" . | int64 -}}
{{- $unit := "M" -}}
{{- range list "G" "T" -}}
  {{- if eq (mod $amount $step) 0 }}{{ $amount = div $amount $step }}{{ $unit = . }}{{ end -}}
{{- end -}}
{{- $amount }}{{ $unit }}{{ if hasSuffix "i" . }}i{{ end -}}
{{- end -}}

{{/* Takes (list $ sizes). Without a limit on CPUs, loading and decoding may use what a node has spare. */}}
{{- define "covrage.resources" -}}
{{- $sizes := last . -}}
{{- $gpu := (first .).Values.gpuResource -}}
requests:
  cpu: {{ include "covrage.cpus" $sizes.cpus }}
  memory: {{ include "covrage.size" $sizes.memory }}
  {{- with $sizes.disk }}
  ephemeral-storage: {{ include "covrage.size" . }}
  {{- end }}
  {{- with $sizes.gpus }}
  {{ $gpu }}: {{ quote . }}
  {{- end }}
limits:
  {{- with $sizes.gpus }}
  {{ $gpu }}: {{ quote . }}
  {{- end }}
  {{- if ((first .).Values.admission).cpuLimits }}
  {{- /* Ray counts a pod's CPUs by the limit if there is one, and else rounds the request up. */}}
  cpu: {{ include "covrage.cpus" (ceil $sizes.cpus) }}
  {{- end }}
  memory: {{ include "covrage.size" $sizes.memory }}
  {{- if and $sizes.disk ((first .).Values.admission).diskLimits }}
  ephemeral-storage: {{ include "covrage.size" $sizes.disk }}
  {{- end }}
{{- end -}}
