# Three nodes with a ledger each. They mount the same CA, so the Service may pick any of them.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ratelord
spec:
  replicas: 3
  podManagementPolicy: Parallel
  template:
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: ratelord}
      containers:
        - name: ratelord
          env:
            - name: RATELORD_NODE
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: ratelord, key: redis-password}
            - {name: RATELORD_REDIS, value: "redis://:$(REDIS_PASSWORD)@ratelord-redis:6379"}
