# TLS, a user for the application, a network policy and nightly backups. It needs two Secrets:
#   kubectl create secret generic shop-password --from-file=password=FILE
#   kubectl create secret generic s3 --from-file=AWS_ACCESS_KEY_ID --from-file=AWS_SECRET_ACCESS_KEY
apiVersion: keyfleet.io/v1
kind: RedisCluster
metadata:
  name: carts
spec:
  resources:
    limits: {memory: 1Gi}
  storage:
    size: 4Gi
  tls:
    enabled: true
  users:
    - name: shop
      secretName: shop-password
      rules: "~cart:* +@all -@dangerous"
  networkPolicy:
    clients:
      - podSelector:
          matchLabels: {app: shop}
  backup:
    schedule: "0 3 * * *"
    keep: 7
    url: s3://bucket/prefix
    secretName: s3
