{{- define "covrage.notes" -}}
{{- $name := include "covrage.name" . -}}
{{- $kubectl := printf "kubectl -n %s" .Release.Namespace -}}
covrage is starting with the {{ .Values.profile }} profile. The first start downloads the models. Follow it, then test it:

  covrage cluster status -n {{ .Release.Namespace }}
  helm test -n {{ .Release.Namespace }} {{ .Release.Name }} --logs --timeout 30m

Add a video and search:

  export COVRAGE_API_KEY=$({{ $kubectl }} get secret {{ include "covrage.credentials" . }} -o jsonpath='{.data.write-keys}' | base64 -d | cut -d, -f1 | cut -d' ' -f1)
  {{- if .Values.ingress.enabled }}
  export COVRAGE_SERVER=http{{ if .Values.ingress.tlsSecret }}s{{ end }}://{{ .Values.ingress.host }}
  {{- else if and (.Values.httpRoute).enabled .Values.httpRoute.hostnames }}
  export COVRAGE_SERVER=https://{{ first .Values.httpRoute.hostnames }}     # or http://, as the Gateway listens
  {{- else }}
  {{ $kubectl }} port-forward service/{{ $name }}-serve-svc 8000 &
  export COVRAGE_SERVER=http://localhost:8000
  {{- end }}

  curl -H "Authorization: Bearer $COVRAGE_API_KEY" -T dog.mp4 $COVRAGE_SERVER/v1/galleries/default/videos/dog.mp4
  curl -H "Authorization: Bearer $COVRAGE_API_KEY" -F video=@query.mp4 -F edit="make it snow" $COVRAGE_SERVER/v1/galleries/default/search

With those two variables set, `covrage index` and `covrage search` use this server too.
{{- if and .Release.IsUpgrade (eq .Values.upgradeStrategy "None") }}

upgradeStrategy is None. The running pods get the new settings at once, on the image that they have. A change to the
pods themselves, such as a new image, waits until you run:

  {{ $kubectl }} delete raycluster -l ray.io/originated-from-cr-name={{ $name }}
{{- end }}
{{- end -}}
