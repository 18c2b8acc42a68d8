# The paper's MNIST experiment, with its own model.
apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: mnist
spec:
  task:
    name: mnist
    config: {partition: shards, shards: 300}
  clientPools:
    - {name: client, count: 200}
  clientsPerRound: 100
  concurrencyRatio: 0.3
  invocationTimeoutSeconds: 540
  localTraining: {epochs: 5, batchSize: 10, optimizer: adam, learningRate: 0.001}
  simulation: {workFactor: 0.066}
  stop: {targetAccuracy: 0.98, maxRounds: 1000}
  seed: 1
