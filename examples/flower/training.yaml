apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: flower
spec:
  task: {name: flower-torch}  # or flower-sklearn
  clientPools:
    - {name: client, count: 4}
  localTraining: {epochs: 2}
  stop: {targetAccuracy: 0.92, maxRounds: 50}
