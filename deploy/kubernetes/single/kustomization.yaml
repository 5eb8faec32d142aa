apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [ratelord.yaml]
images:
  # No image is published. Build deploy/Dockerfile, push it, and name it here.
  - {name: ratelord, newName: registry.example.com/ratelord, newTag: dev}
