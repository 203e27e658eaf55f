apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "gridseal.metadata" (list . (index (include "gridseal.services" . | fromJsonArray) 1)) | nindent 2 }}
data:
  members.toml: |
    {{- include "gridseal.members" . | trim | nindent 4 }}
