apiVersion: v2
name: gridseal
description: A secure smart-metering back end
type: application
version: 0.1.0
appVersion: 0.1.0
# A load balancer for both TCP and UDP needs 1.26.
kubeVersion: ">=1.26.0-0"
keywords: [smart-metering, energy, grpc]
