{{- define "gridseal.fullname" -}}
{{- .Values.fullnameOverride | default (ternary .Release.Name (printf "%s-gridseal" .Release.Name) (contains "gridseal" .Release.Name)) -}}
{{- end }}

{{- define "gridseal.secretName" -}}
{{- .Values.existingSecret | default (printf "%s-bootstrap" (include "gridseal.fullname" .)) -}}
{{- end }}

{{- define "gridseal.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "gridseal.releaseLabels" -}}
app.kubernetes.io/name: gridseal
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "gridseal.labels" -}}
{{ include "gridseal.releaseLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Selects the pods of one service. Takes (list $ service). */}}
{{- define "gridseal.selector" -}}
{{ include "gridseal.releaseLabels" (first .) }}
app.kubernetes.io/component: {{ (last .).role }}
gridseal/service: {{ (last .).name | quote }}
{{- end }}

{{/* The metadata of an object that belongs to one service. Takes (list $ service). */}}
{{- define "gridseal.metadata" -}}
name: {{ (last .).fullname }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "gridseal.labels" (first .) | nindent 2 }}
  app.kubernetes.io/component: {{ (last .).role }}
  gridseal/service: {{ (last .).name | quote }}
{{- end }}

{{/*
Every service as a JSON list, the CA first and the registry second: its values over the defaults,
with role, name, fullname, port, address (in the cluster) and advertise.
*/}}
{{- define "gridseal.services" -}}
{{- $services := list }}
{{- $kinds := list
  (list "ca" 7400 (list .Values.ca))
  (list "registry" 7401 (list .Values.registry))
  (list "gateway" 7402 .Values.gateways)
  (list "aggregator" 7403 .Values.aggregators)
  (list "provider" 7404 .Values.providers) }}
{{- range $kind := $kinds }}
  {{- $role := index $kind 0 }}
  {{- $port := index $kind 1 }}
  {{- range index $kind 2 }}
    {{- $service := mergeOverwrite (dict "role" $role "name" $role "port" $port) (deepCopy $.Values.defaults) (deepCopy (. | default dict)) }}
    {{- $fullname := printf "%s-%s" (include "gridseal.fullname" $) $service.name }}
    {{- $address := printf "%s.%s.svc:%d" $fullname $.Release.Namespace $port }}
    {{- $services = append $services (merge $service (dict "fullname" $fullname "address" $address "advertise" $address)) }}
  {{- end }}
{{- end }}
{{- toJson $services }}
{{- end }}

{{/* Every bridge as a JSON list: its values over the defaults, with role, kind and fullname. */}}
{{- define "gridseal.bridges" -}}
{{- $bridges := list }}
{{- range .Values.bridges }}
  {{- $own := dict "role" "bridge" "kind" (ternary "mqtt" "webhook" (hasPrefix "mqtt" .url)) "fullname" (printf "%s-%s" (include "gridseal.fullname" $) .name) }}
  {{- $bridges = append $bridges (mergeOverwrite $own (deepCopy $.Values.defaults) (deepCopy .)) }}
{{- end }}
{{- toJson $bridges }}
{{- end }}

{{/* The names of all who join by a secret, as a JSON list. */}}
{{- define "gridseal.joiners" -}}
{{- $names := list }}
{{- range concat (rest (include "gridseal.services" . | fromJsonArray)) .Values.operators (include "gridseal.bridges" . | fromJsonArray) }}
  {{- $names = append $names .name }}
{{- end }}
{{- toJson $names }}
{{- end }}

{{- define "gridseal.members" -}}
{{- range concat (slice (include "gridseal.services" . | fromJsonArray) 2) .Values.operators (include "gridseal.bridges" . | fromJsonArray) }}
[[member]]
name = {{ .name | quote }}
role = {{ ternary "read-only" .role (eq .role "bridge") | quote }}
{{- with .provider }}
provider = {{ . | quote }}
{{- end }}
{{- with .advertise }}
address = {{ . | quote }}
{{- end }}
{{- with .upstream }}
upstream = {{ . | quote }}
{{- end }}
{{- with .standby }}
standby = {{ . | quote }}
{{- end }}
secret-file = "/etc/gridseal/secrets/join-{{ .name }}"
{{- end }}
{{- end }}
