{{- range concat (include "gridseal.services" . | fromJsonArray) (include "gridseal.bridges" . | fromJsonArray) }}
---
apiVersion: apps/v1
kind: {{ if .database }}Deployment{{ else }}StatefulSet{{ end }}
metadata:
  {{- include "gridseal.metadata" (list $ .) | nindent 2 }}
spec:
  {{- if not .autoscaling }}
  replicas: {{ .replicas | default 1 }}
  {{- end }}
  selector:
    matchLabels:
      {{- include "gridseal.selector" (list $ .) | nindent 6 }}
  template:
    {{- include "gridseal.pod" (list $ .) | nindent 4 }}
  {{- if .database }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  {{- else }}
  serviceName: {{ .fullname }}-monitor
  # Otherwise a pod that never became ready is not replaced when its values are corrected.
  podManagementPolicy: Parallel
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .persistence.storageClass }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests: {storage: {{ .persistence.size }}}
  {{- end }}
{{- end }}
