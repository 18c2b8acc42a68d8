# MNIST sorted by label, one or two shards a client. A small model trains; the clock charges for the paper's.
apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: shards
spec:
  task:
    name: mnist
    config: {partition: shards, shards: 300, model: dense}
  clientPools:
    - {name: client, count: 200}
  clientsPerRound: 100
  concurrencyRatio: 0.3
  invocationTimeoutSeconds: 540
  localTraining: {epochs: 5, batchSize: 10, optimizer: adam, learningRate: 0.001}
  simulation: {workFactor: 0.066}
  stop: {maxRounds: 30}
  seed: 1
