{{- /* Mistakes in the values that the schema cannot see. */}}
{{- $services := include "gridseal.services" . | fromJsonArray }}
{{- $names := dict }}
{{- range concat $services .Values.operators }}
  {{- if hasKey $names .name }}
    {{- fail (printf "the name %s is taken; services and operators need one each" .name) }}
  {{- end }}
  {{- $_ := set $names .name . }}
{{- end }}

{{- range $services }}
  {{- if gt (len .fullname) 52 }}
    {{- fail (printf "%s is longer than 52 characters; shorten it, or set fullnameOverride" .fullname) }}
  {{- end }}
  {{- if and (not .database) (or .autoscaling (gt (int .replicas) 1)) }}
    {{- fail (printf "%s can have several replicas only with a database" .name) }}
  {{- end }}
  {{- $gateway := . }}
  {{- range $key, $name := pick . "upstream" "standby" }}
    {{- $above := get $names $name | default dict }}
    {{- $fits := and (has $above.role (list "aggregator" "gateway")) (ne $name $gateway.name) }}
    {{- range pick $above "upstream" "standby" }}
      {{- $fits = and $fits (eq (get $names . | default (dict "role" "")).role "aggregator") }}
    {{- end }}
    {{- if not $fits }}
      {{- fail (printf "the %s of %s must be an aggregator, or a gateway directly below one" $key $gateway.name) }}
    {{- end }}
  {{- end }}
  {{- if and .standby (eq .standby (.upstream | default (first $.Values.aggregators).name)) (or .upstream (eq (len $.Values.aggregators) 1)) }}
    {{- fail (printf "the standby of %s must differ from its upstream" .name) }}
  {{- end }}
  {{- if and (not .upstream) (eq .role "gateway") (gt (len $.Values.aggregators) 1) }}
    {{- fail (printf "%s needs an upstream, since there are several aggregators" .name) }}
  {{- end }}
{{- end }}

{{- if and .Values.serviceMonitor.enabled .Values.networkPolicy.enabled (not .Values.networkPolicy.metricsFrom) }}
  {{- fail "the NetworkPolicies would keep Prometheus out; say where it runs in networkPolicy.metricsFrom" }}
{{- end }}
