{{- /* In a group of its own, so that a role for all of apodotiko.dev does not reach text that may quote data. */}}
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tasklogs.logs.apodotiko.dev
  annotations: {helm.sh/resource-policy: keep}
spec:
  group: logs.apodotiko.dev
  scope: Namespaced
  names: {kind: TaskLog, plural: tasklogs, singular: tasklog}
  versions:
    - name: v1alpha1
      served: true
      storage: true
      schema:
        openAPIV3Schema:
          description: The newest errors and warnings of one training's task. They may quote data.
          type: object
          properties:
            entries:
              description: Oldest first.
              type: array
              items:
                type: object
                required: [level, action, client, pod, text]
                properties:
                  level: {type: string, enum: [error, warning]}
                  action: {type: string, description: "The work that was asked for, such as fit."}
                  client: {type: string, description: Empty for the evaluator.}
                  pod: {type: string, description: Where the work ran.}
                  text: {type: string}
