# The paper's set-up: 200 clients, 100 a round. MNIST in 300 shards of 200, sorted by label.
# On a cluster, add a volume at /data to each pool's template.
apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: paper-mnist
spec:
  task:
    name: mnist
    config: {partition: shards, shards: 300}
  clientPools:
    - name: small
      count: 130
      template:
        resources: {cpu: "1", memory: 2Gi}
    - name: medium
      count: 50
      template:
        resources: {cpu: "2", memory: 4Gi}
    - name: gpu
      count: 20
      template:
        resources: {memory: 4Gi, gpu: {fraction: 0.4, type: P100}}
  clientsPerRound: 100
  concurrencyRatio: 0.3
  invocationTimeoutSeconds: 540
  strategy: {name: apodotiko}
  localTraining: {epochs: 5, batchSize: 10, optimizer: adam, learningRate: 0.001}
  simulation: {workFactor: 0.066}
  stop: {targetAccuracy: 0.98, maxRounds: 1000}
  seed: 1
