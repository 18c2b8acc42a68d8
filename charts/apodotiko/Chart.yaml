apiVersion: v2
name: apodotiko
description: Serverless federated learning on uneven hardware
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.29.0-0"
keywords: [federated-learning, knative, operator]
