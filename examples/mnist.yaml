# The paper's CNN on MNIST. Six clients differ in hardware, and eightfold in data.
# Clients read /data/mnist if a volume is mounted there, and download MNIST otherwise.
# On a cluster with fewer than five free cores, each pool's clients share its pods.
apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: mnist
spec:
  task:
    name: mnist
    config: {partition: iid, sizeRatio: 8}
  clientPools:
    - name: small
      count: 4
      template:
        resources: {cpu: 500m, memory: 1536Mi}
    - name: large
      count: 2
      template:
        resources: {cpu: "1", memory: 2Gi}
  aggregator: {cpu: 250m, memory: 256Mi}
  clientsPerRound: 6
  concurrencyRatio: 0.5
  localTraining: {epochs: 1, batchSize: 32, optimizer: adam, learningRate: 0.001}
  stop: {targetAccuracy: 0.98, maxRounds: 100}
  seed: 1
