{{- if .Values.networkPolicy.enabled }}
{{- $services := include "gridseal.services" . | fromJsonArray }}
{{- range concat $services (include "gridseal.bridges" . | fromJsonArray) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "gridseal.metadata" (list $ .) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "gridseal.selector" (list $ .) | nindent 6 }}
  policyTypes: [Ingress]
  {{- if or .port $.Values.networkPolicy.metricsFrom }}
  ingress:
  {{- end }}
    {{- if eq .role "ca" }}
    - ports:
        - {port: {{ .port }}, protocol: TCP}
      from:
        - podSelector:
            matchLabels:
              {{- include "gridseal.selector" (list $ (index $services 1)) | nindent 14 }}
    {{- else if .port }}
    - ports:
        - {port: {{ .port }}, protocol: TCP}
        {{- if has .role (list "gateway" "aggregator") }}
        - {port: {{ .port }}, protocol: UDP}
        {{- end }}
      {{- with .service.allowFrom }}
      from:
        - podSelector:
            matchLabels:
              {{- include "gridseal.releaseLabels" $ | nindent 14 }}
        {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports:
        - {port: 9400, protocol: TCP}
      from:
        - podSelector:
            matchLabels:
              {{- include "gridseal.releaseLabels" $ | nindent 14 }}
              app.kubernetes.io/component: test
    {{- end }}
    {{- with $.Values.networkPolicy.metricsFrom }}
    - ports:
        - {port: 9400, protocol: TCP}
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
{{- end }}
{{- end }}
