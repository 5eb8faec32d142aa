apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ratelord
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: ratelord}
