apiVersion: v1
kind: Pod
metadata:
  name: {{ include "gridseal.fullname" . }}-test-ready
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "gridseal.labels" . | nindent 4 }}
    app.kubernetes.io/component: test
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  restartPolicy: Never
  {{- include "gridseal.podBasics" . | nindent 2 }}
  containers:
    - name: probe
      {{- include "gridseal.containerBasics" . | nindent 6 }}
      # The CA is out of reach, but nothing else gets ready until the CA has certified it.
      args:
        - probe
        - --wait=2m
        {{- range rest (include "gridseal.services" . | fromJsonArray) }}
        - {{ .fullname }}-monitor.{{ $.Release.Namespace }}.svc:9400
        {{- end }}
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {memory: 64Mi}
