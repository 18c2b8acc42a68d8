# The paper's set-up: 200 clients, 100 a round. Shakespeare by role, from DATA_DIR/shakespeare.
# On a cluster, add a volume at /data to each pool's template.
apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: paper-shakespeare
spec:
  task:
    name: shakespeare
    config: {}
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
  localTraining: {epochs: 1, batchSize: 32, optimizer: sgd, learningRate: 0.8}
  simulation: {workFactor: 1}
  stop: {targetAccuracy: 0.40, maxRounds: 1000}
  seed: 1
