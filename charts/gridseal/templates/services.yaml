{{- range concat (include "gridseal.services" . | fromJsonArray) (include "gridseal.bridges" . | fromJsonArray) }}
{{- if .port }}
{{- $exposure := ternary (dict "type" "ClusterIP") .service (eq .role "ca") }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "gridseal.metadata" (list $ .) | nindent 2 }}
  {{- with $exposure.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $exposure.type }}
  {{- range $key := list "externalTrafficPolicy" "ipFamilyPolicy" "loadBalancerClass" }}
  {{- with get $exposure $key }}
  {{ $key }}: {{ . | quote }}
  {{- end }}
  {{- end }}
  selector:
    {{- include "gridseal.selector" (list $ .) | nindent 4 }}
  ports:
    - name: grpc-tls
      port: {{ .port }}
      targetPort: grpc
      # Mutual TLS ends in the pod, so nothing on the way may treat this as HTTP/2.
      appProtocol: tcp
      {{- with $exposure.nodePort }}
      nodePort: {{ . }}
      {{- end }}
    {{- if and (has .role (list "gateway" "aggregator")) (not $exposure.tcpOnly) }}
    # A meter is told one address for both transports.
    - name: meters
      port: {{ .port }}
      targetPort: meters
      protocol: UDP
      {{- with $exposure.nodePort }}
      nodePort: {{ . }}
      {{- end }}
    {{- end }}
{{- end }}
---
# Apart from the other, so that a load balancer never exposes it.
apiVersion: v1
kind: Service
metadata:
  {{- include "gridseal.metadata" (list $ (merge (dict "fullname" (printf "%s-monitor" .fullname)) .)) | nindent 2 }}
spec:
  clusterIP: None
  selector:
    {{- include "gridseal.selector" (list $ .) | nindent 4 }}
  ports:
    - {name: monitor, port: 9400, targetPort: monitor}
{{- end }}
