# One Redis that saves nothing: the nodes carry on while it is away, and refill it when it is back.
apiVersion: v1
kind: Service
metadata:
  name: ratelord-redis
spec:
  selector: {app.kubernetes.io/name: ratelord-redis}
  ports:
    - {name: redis, port: 6379}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ratelord-redis
spec:
  replicas: 1
  # Two at once would split the fleet in two.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: ratelord-redis}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ratelord-redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: redis
          image: redis:7.2-alpine
          command: [redis-server, /etc/redis/redis.conf, --save, ""]
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/redis, readOnly: true}
      volumes:
        - name: config
          secret:
            secretName: ratelord
            defaultMode: 288 # 0440
            items: [{key: redis.conf, path: redis.conf}]
