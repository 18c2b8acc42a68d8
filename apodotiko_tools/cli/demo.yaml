# Eight clients of unequal size, each with its own mix of labels. The data comes with scikit-learn.
apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: digits
spec:
  task:
    name: digits
    config: {partition: dirichlet, alpha: 2.0, sizeRatio: 6}
  clientPools:
    - name: client
      count: 8
  clientsPerRound: 6
  concurrencyRatio: 0.5
  localTraining: {epochs: 5, batchSize: 10, optimizer: adam, learningRate: 0.001}
  stop: {targetAccuracy: 0.95, maxRounds: 200}
  seed: 1
