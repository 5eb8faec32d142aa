apiVersion: v1
kind: Service
metadata:
  name: ratelord
spec:
  selector: {app.kubernetes.io/name: ratelord}
  ports:
    - {name: proxy, port: 7467}
    - {name: admin, port: 7468}
---
# Resolves to every node, ready or not, for Prometheus.
apiVersion: v1
kind: Service
metadata:
  name: ratelord-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: ratelord}
  ports:
    - {name: admin, port: 7468}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ratelord
spec:
  # More than one needs Redis, or each would govern alone: see ../fleet.
  replicas: 1
  serviceName: ratelord-nodes
  selector:
    matchLabels: {app.kubernetes.io/name: ratelord}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ratelord}
    spec:
      automountServiceAccountToken: false
      # The Services above would put variables with the daemon's own prefix into its environment.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Otherwise each start would open the daemon's key files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: ratelord
          image: ratelord
          env:
            - {name: RATELORD_REQUIRE_ACCESS, value: "true"}
            - {name: RATELORD_TLS_CERT, value: /etc/ratelord/secrets/tls.crt}
            - {name: RATELORD_TLS_KEY, value: /etc/ratelord/secrets/tls.key}
            - {name: RATELORD_ALLOW_HOST, value: "@ci"}
            - {name: RATELORD_CA_DIR, value: /etc/ratelord/secrets}
            - {name: RATELORD_POLICIES, value: /etc/ratelord/policies/policies.yaml}
            - {name: RATELORD_RETAIN_SIZE, value: 3GiB}
          ports:
            - {name: proxy, containerPort: 7467}
            - {name: admin, containerPort: 7468}
          startupProbe:
            httpGet: {path: /healthz, port: admin, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /healthz, port: admin, scheme: HTTPS}
            periodSeconds: 5
          # /healthz also fails on a full disk, which a restart would not cure.
          livenessProbe:
            tcpSocket: {port: admin}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secrets, mountPath: /etc/ratelord/secrets, readOnly: true}
            - {name: policies, mountPath: /etc/ratelord/policies, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: ratelord, defaultMode: 288} # 0440
        - name: policies
          configMap: {name: ratelord}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
