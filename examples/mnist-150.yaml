# 150 clients of two kinds. The same file runs on a cluster with HAMi, and on a laptop with no GPU.
apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: mnist
spec:
  task:
    name: mnist
    config: {}
  clientPools:
    - name: small
      count: 130
      template:
        resources: {cpu: "1", memory: 2Gi}
    - name: gpu
      count: 20
      template:
        resources: {gpu: {fraction: 0.4}}
  clientsPerRound: 100
  concurrencyRatio: 0.3
  strategy: {name: apodotiko}
  localTraining: {epochs: 5, batchSize: 10, optimizer: adam, learningRate: 0.001}
  stop: {targetAccuracy: 0.98, maxRounds: 200}
  seed: 1
