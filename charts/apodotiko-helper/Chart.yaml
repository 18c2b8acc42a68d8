apiVersion: v2
name: apodotiko-helper
description: The second party of Apodotiko's secure aggregation
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.29.0-0"
keywords: [federated-learning, secure-aggregation]
