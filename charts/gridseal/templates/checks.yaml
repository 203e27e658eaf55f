{{- /* Mistakes in the values that the schema cannot see. */}}
{{- $services := include "gridseal.services" . | fromJsonArray }}
{{- $bridges := include "gridseal.bridges" . | fromJsonArray }}
{{- $names := dict }}
{{- range concat $services .Values.operators $bridges }}
  {{- if hasKey $names .name }}
    {{- fail (printf "the name %s is taken; services, operators and bridges need one each" .name) }}
  {{- end }}
  {{- $_ := set $names .name . }}
{{- end }}

{{- range concat $services $bridges }}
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

{{- range $bridges }}
  {{- $secret := .secret | default dict }}
  {{- if and .provider (ne (get $names .provider | default (dict "role" "")).role "provider") }}
    {{- fail (printf "the bridge %s follows %s, which is no provider" .name .provider) }}
  {{- else if and (not .provider) (gt (len $.Values.providers) 1) }}
    {{- fail (printf "the bridge %s needs a provider, since there are several" .name) }}
  {{- else if ne (eq .kind "webhook") (hasKey $secret "signingKey") }}
    {{- fail (printf "the bridge %s must have a secret.signingKey if it is a webhook, and only then" .name) }}
  {{- else if and (eq .kind "webhook") (or .homeAssistant .username) }}
    {{- fail (printf "the bridge %s is a webhook; homeAssistant and username are for MQTT" .name) }}
  {{- else if and $secret.password (not .username) }}
    {{- fail (printf "the bridge %s has a password and no username" .name) }}
  {{- end }}
{{- end }}

{{- if and .Values.serviceMonitor.enabled .Values.networkPolicy.enabled (not .Values.networkPolicy.metricsFrom) }}
  {{- fail "the NetworkPolicies would keep Prometheus out; say where it runs in networkPolicy.metricsFrom" }}
{{- end }}
