# Reads DATA_DIR/lora-writer-0/text.txt, DATA_DIR/lora-writer-1/text.txt and DATA_DIR/lora-writer-2/text.txt.
apiVersion: apodotiko.dev/v1alpha1
kind: FederatedTraining
metadata:
  name: lora
spec:
  task: {name: lora}
  clientPools:
    - name: writer
      count: 3
      template:
        resources: {cpu: "2", memory: 4Gi}
  concurrencyRatio: 1
  localTraining: {epochs: 1, batchSize: 4, optimizer: adamw, learningRate: 0.002}
  stop:
    metric: {name: perplexity, goal: minimize}
    maxRounds: 3
