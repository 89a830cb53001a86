apiVersion: keyfleet.io/v1
kind: RedisSentinel
metadata:
  name: sessions
spec:
  replicas: 2
  resources:
    limits: {memory: 512Mi}
  storage:
    size: 1Gi
