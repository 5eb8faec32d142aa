apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../single, redis.yaml, disruption.yaml]
patches:
  - path: nodes.yaml
