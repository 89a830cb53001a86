# A primary, two replicas and three sentinels. The password is generated, in Secret sessions-auth.
# Plain clients connect to Service sessions; Sentinel-aware ones ask sessions-sentinel:26379 for mymaster.
apiVersion: keyfleet.io/v1
kind: RedisSentinel
metadata:
  name: sessions
spec:
  replicas: 2
  sentinel:
    count: 3
