# Generated from crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: redisclusters.keyfleet.io
spec:
  group: keyfleet.io
  names:
    categories:
    - keyfleet
    kind: RedisCluster
    plural: redisclusters
    singular: rediscluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.shards
      name: Shards
      type: integer
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1
    schema:
      openAPIV3Schema:
        description: A sharded, replicated, Redis-compatible data store.
        properties:
          spec:
            default: {}
            description: The cluster to run. Every field has a default.
            properties:
              auth:
                description: The password that clients give. Left out, one is generated in the Secret `NAME-auth`.
                properties:
                  enabled:
                    default: true
                    description: Whether clients must give a password.
                    type: boolean
                  overlapSeconds:
                    default: 300
                    description: For how long a password still works after its Secret has changed. It holds for `users` too.
                    format: int32
                    maximum: 2592000.0
                    minimum: 0.0
                    type: integer
                  secretName:
                    description: A Secret in the same namespace whose key `password` is used in place of a generated one.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .secretName
                  message: cannot be set while auth.enabled is false
                  rule: self.enabled || !has(self.secretName)
              backup:
                description: Where backups go, and when they are taken.
                properties:
                  claimName:
                    description: The PersistentVolumeClaim of a file URL.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                  keep:
                    default: 7
                    description: How many scheduled backups stay.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                  schedule:
                    description: When to take one, as a cron line in UTC, such as `0 3 * * *`. Left out, only a RedisBackup takes one.
                    maxLength: 128
                    type: string
                  secretName:
                    description: A Secret with the bucket's credentials, and its endpoint if that is not the cloud's own.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                  url:
                    description: '`s3://BUCKET/PATH`, `gs://BUCKET/PATH`, `az://CONTAINER/PATH`, or `file:///PATH` within the volume `claimName`.'
                    maxLength: 1024
                    type: string
                required:
                - url
                type: object
              bootstrap:
                description: The first data of a new resource. Clients cannot write until it is whole.
                properties:
                  backup:
                    description: A backup, a folder of one resource's backups, of which the newest is taken, or an RDB file.
                    properties:
                      claimName:
                        description: The PersistentVolumeClaim of a file URL.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      secretName:
                        description: A Secret with the bucket's credentials, and its endpoint if that is not the cloud's own.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      url:
                        description: '`s3://BUCKET/PATH`, `gs://BUCKET/PATH`, `az://CONTAINER/PATH`, or `file:///PATH` within the volume `claimName`.'
                        maxLength: 1024
                        type: string
                    required:
                    - url
                    type: object
                  import:
                    description: A Redis or Valkey server or cluster to follow. Removing `bootstrap` cuts over.
                    properties:
                      host:
                        description: The server, or any node of the cluster, without a port.
                        maxLength: 253
                        pattern: ^[-.:_A-Za-z0-9]+$
                        type: string
                      port:
                        default: 6379
                        description: Its port.
                        format: int32
                        maximum: 65535.0
                        minimum: 1.0
                        type: integer
                      secretName:
                        description: A Secret with any of `password`, `username`, `ca.crt`, `tls.crt` and `tls.key`.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                      tls:
                        default: false
                        description: Whether the port speaks TLS.
                        type: boolean
                    required:
                    - host
                    type: object
                type: object
                x-kubernetes-validations:
                - message: must have exactly one of backup and import
                  rule: has(self.backup) != has(self.__import__)
              config:
                additionalProperties:
                  x-kubernetes-int-or-string: true
                description: Directives for every node, with values as `CONFIG SET` takes them. Quote `"yes"` and `"no"`.
                maxProperties: 256
                type: object
                x-kubernetes-validations:
                - fieldPath: '[''aclfile'']'
                  message: is set by the operator; remove it
                  rule: '!(''aclfile'' in self)'
                - fieldPath: '[''appenddirname'']'
                  message: is set by the operator; remove it
                  rule: '!(''appenddirname'' in self)'
                - fieldPath: '[''appendfilename'']'
                  message: is set by the operator; remove it
                  rule: '!(''appendfilename'' in self)'
                - fieldPath: '[''bind'']'
                  message: is set by the operator; remove it
                  rule: '!(''bind'' in self)'
                - fieldPath: '[''client-addresses'']'
                  message: is set by the operator; remove it
                  rule: '!(''client-addresses'' in self)'
                - fieldPath: '[''client-addresses-except'']'
                  message: is set by the operator; remove it
                  rule: '!(''client-addresses-except'' in self)'
                - fieldPath: '[''cluster-allow-replica-migration'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-allow-replica-migration'' in self)'
                - fieldPath: '[''cluster-announce-bus-port'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-announce-bus-port'' in self)'
                - fieldPath: '[''cluster-announce-hostname'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-announce-hostname'' in self)'
                - fieldPath: '[''cluster-announce-ip'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-announce-ip'' in self)'
                - fieldPath: '[''cluster-announce-port'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-announce-port'' in self)'
                - fieldPath: '[''cluster-config-file'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-config-file'' in self)'
                - fieldPath: '[''cluster-enabled'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-enabled'' in self)'
                - fieldPath: '[''cluster-port'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-port'' in self)'
                - fieldPath: '[''cluster-secret'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-secret'' in self)'
                - fieldPath: '[''cluster-secret-file'']'
                  message: is set by the operator; remove it
                  rule: '!(''cluster-secret-file'' in self)'
                - fieldPath: '[''daemonize'']'
                  message: is set by the operator; remove it
                  rule: '!(''daemonize'' in self)'
                - fieldPath: '[''dbfilename'']'
                  message: is set by the operator; remove it
                  rule: '!(''dbfilename'' in self)'
                - fieldPath: '[''dir'']'
                  message: is set by the operator; remove it
                  rule: '!(''dir'' in self)'
                - fieldPath: '[''http-port'']'
                  message: is set by the operator; remove it
                  rule: '!(''http-port'' in self)'
                - fieldPath: '[''include'']'
                  message: is set by the operator; remove it
                  rule: '!(''include'' in self)'
                - fieldPath: '[''logfile'']'
                  message: is set by the operator; remove it
                  rule: '!(''logfile'' in self)'
                - fieldPath: '[''masterauth'']'
                  message: is set by the operator; remove it
                  rule: '!(''masterauth'' in self)'
                - fieldPath: '[''masterauth-file'']'
                  message: is set by the operator; remove it
                  rule: '!(''masterauth-file'' in self)'
                - fieldPath: '[''masteruser'']'
                  message: is set by the operator; remove it
                  rule: '!(''masteruser'' in self)'
                - fieldPath: '[''pidfile'']'
                  message: is set by the operator; remove it
                  rule: '!(''pidfile'' in self)'
                - fieldPath: '[''port'']'
                  message: is set by the operator; remove it
                  rule: '!(''port'' in self)'
                - fieldPath: '[''primaryauth'']'
                  message: is set by the operator; remove it
                  rule: '!(''primaryauth'' in self)'
                - fieldPath: '[''primaryuser'']'
                  message: is set by the operator; remove it
                  rule: '!(''primaryuser'' in self)'
                - fieldPath: '[''protected-mode'']'
                  message: is set by the operator; remove it
                  rule: '!(''protected-mode'' in self)'
                - fieldPath: '[''rename-command'']'
                  message: is set by the operator; remove it
                  rule: '!(''rename-command'' in self)'
                - fieldPath: '[''replicaof'']'
                  message: is set by the operator; remove it
                  rule: '!(''replicaof'' in self)'
                - fieldPath: '[''requirepass'']'
                  message: is set by the operator; remove it
                  rule: '!(''requirepass'' in self)'
                - fieldPath: '[''requirepass-file'']'
                  message: is set by the operator; remove it
                  rule: '!(''requirepass-file'' in self)'
                - fieldPath: '[''safe-restart'']'
                  message: is set by the operator; remove it
                  rule: '!(''safe-restart'' in self)'
                - fieldPath: '[''slaveof'']'
                  message: is set by the operator; remove it
                  rule: '!(''slaveof'' in self)'
                - fieldPath: '[''unixsocket'']'
                  message: is set by the operator; remove it
                  rule: '!(''unixsocket'' in self)'
                - fieldPath: '[''user'']'
                  message: is set by the operator; remove it
                  rule: '!(''user'' in self)'
              externalAccess:
                description: A Service for each pod, whose address all clients are given in place of the pod's.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations for those Services, such as the one that makes a load balancer internal.
                    type: object
                  host:
                    description: A name or address at which clients reach the node ports. Left out, it is the address of each pod's host.
                    maxLength: 253
                    pattern: ^[-.:_A-Za-z0-9]+$
                    type: string
                  type:
                    description: 'The type of each pod''s Service: `NodePort` or `LoadBalancer`.'
                    enum:
                    - NodePort
                    - LoadBalancer
                    type: string
                required:
                - type
                type: object
                x-kubernetes-validations:
                - fieldPath: .host
                  message: can be set only with the type NodePort
                  rule: self.type == 'NodePort' || !has(self.host)
              image:
                description: The node's image. Left out, it is the one that the operator was installed with.
                maxLength: 512
                pattern: ^\S+$
                type: string
              networkPolicy:
                description: A NetworkPolicy for the nodes.
                properties:
                  clients:
                    description: Who may be a client, as the `from` of a NetworkPolicy. Left out, it is the pods of the namespace, or anyone with `externalAccess`.
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    maxItems: 64
                    type: array
                  enabled:
                    default: true
                    description: Whether a NetworkPolicy closes the bus to all but the nodes, and limits clients.
                    type: boolean
                  monitors:
                    description: Who may read metrics, in the same form. Left out, it is anyone.
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    maxItems: 64
                    type: array
                type: object
              paused:
                default: false
                description: Stops every action of the operator. Status stays true, and nodes still fail over.
                type: boolean
              podTemplate:
                description: 'A pod template merged over the operator''s own: labels, tolerations, affinity, sidecars. The node''s container is named `node`.'
                type: object
                x-kubernetes-preserve-unknown-fields: true
              replicas:
                default: 1
                description: How many replicas each shard has beside its primary.
                format: int32
                maximum: 9.0
                minimum: 0.0
                type: integer
              resources:
                description: CPU and memory for each node. `maxmemory` follows the memory limit, unless `config` sets it.
                properties:
                  limits:
                    additionalProperties:
                      pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                      x-kubernetes-int-or-string: true
                    description: 'The most that a node may use, such as `memory: 1Gi`.'
                    type: object
                  requests:
                    additionalProperties:
                      pattern: ^([0-9]+(\.[0-9]*)?|\.[0-9]+)([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]+)?$
                      x-kubernetes-int-or-string: true
                    description: 'What the scheduler sets aside for a node, such as `cpu: 500m`.'
                    type: object
                type: object
              shards:
                default: 3
                description: How many primaries share the 16,384 slots. `kubectl scale` and autoscalers set this.
                format: int32
                maximum: 256.0
                minimum: 1.0
                type: integer
              storage:
                description: A volume for each node, which holds its append-only file. Left out, data lives in memory only.
                properties:
                  size:
                    description: The size of each volume, such as `2Gi`. Raising it grows the volumes.
                    maxLength: 16
                    pattern: ^[0-9]+(\.[0-9]+)?[MGT]i?$
                    type: string
                    x-kubernetes-validations:
                    - message: must be a size above zero in Mi, Gi, Ti, M, G or T, such as 2Gi
                      rule: '!isQuantity(self) || quantity(self).isGreaterThan(quantity(''0''))'
                    - message: cannot shrink
                      rule: '!isQuantity(self) || !quantity(self).isLessThan(quantity(oldSelf))'
                  storageClassName:
                    description: The volumes' StorageClass. Left out, it is the Kubernetes cluster's default.
                    maxLength: 253
                    type: string
                required:
                - size
                type: object
                x-kubernetes-validations:
                - fieldPath: .storageClassName
                  message: cannot be changed once the resource exists
                  rule: has(self.storageClassName) == has(oldSelf.storageClassName) && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)
              tls:
                description: TLS on every link, with certificates that are renewed without a restart.
                properties:
                  clientCertificates:
                    default: false
                    description: Whether clients must show a certificate from the same authority. Changing it rolls the nodes.
                    type: boolean
                  enabled:
                    default: true
                    description: Whether every link uses TLS, and only TLS.
                    type: boolean
                  secretName:
                    description: A Secret with `tls.crt`, `tls.key` and `ca.crt`, such as cert-manager writes. Left out, the operator issues and renews the Secret `NAME-tls`.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .secretName
                  message: cannot be set while tls.enabled is false
                  rule: self.enabled || !has(self.secretName)
              users:
                description: ACL users for every node. Changes need no restart.
                items:
                  properties:
                    name:
                      description: The user's name. `default` restricts the user whose password `auth` has.
                      maxLength: 64
                      minLength: 1
                      type: string
                    rules:
                      description: Rules as `ACL SETUSER` takes them, without passwords, such as `~app:* +@all -@dangerous`.
                      maxLength: 4096
                      type: string
                    secretName:
                      description: A Secret whose key `password` is the user's. Every user but `default` needs one.
                      maxLength: 253
                      pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                      type: string
                  required:
                  - name
                  - rules
                  type: object
                maxItems: 64
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
            type: object
            x-kubernetes-validations:
            - fieldPath: .storage
              message: cannot be added or removed once the resource exists
              rule: has(self.storage) == has(oldSelf.storage)
            - fieldPath: .tls
              message: cannot be turned on or off once the resource exists
              rule: (has(self.tls) && self.tls.enabled) == (has(oldSelf.tls) && oldSelf.tls.enabled)
          status:
            default: {}
            description: What the operator last saw.
            properties:
              backup:
                description: How backups stand.
                properties:
                  lastFailure:
                    description: Why that one failed.
                    type: string
                  lastFailureTime:
                    description: When a backup last failed.
                    type: string
                  lastSuccessTime:
                    description: When the last good backup ended.
                    type: string
                  lastSuccessUrl:
                    description: Where it is.
                    type: string
                  nextTime:
                    description: When the next scheduled backup is due.
                    type: string
                  running:
                    description: The RedisBackup that runs now.
                    type: string
                  schedule:
                    description: The schedule that `nextTime` follows.
                    type: string
                type: object
              bootstrap:
                description: How far the restore or import is.
                properties:
                  failures:
                    default: 0
                    description: How many attempts have ended early.
                    format: int32
                    minimum: 0.0
                    type: integer
                  keys:
                    default: 0
                    description: How many keys have been loaded from snapshots.
                    format: int64
                    type: integer
                  lagBytes:
                    description: How many bytes of the source's writes an import has yet to apply. Absent while that is not known.
                    format: int64
                    type: integer
                  message:
                    default: ''
                    description: What it does, or why it failed.
                    type: string
                  phase:
                    default: Waiting
                    description: '`Waiting`, `Copying`, `Following` or `Failed`, and at last `Done` or `Skipped`. Until then clients cannot write.'
                    enum:
                    - Waiting
                    - Copying
                    - Following
                    - Failed
                    - Done
                    - Skipped
                    type: string
                  pod:
                    description: The pod that moves the data.
                    type: string
                  source:
                    default: ''
                    description: A digest of the `bootstrap` that this is about.
                    type: string
                  updateTime:
                    default: ''
                    description: When any of this last changed.
                    type: string
                type: object
              certificateExpireTime:
                description: When the nodes' certificate expires.
                type: string
              conditions:
                description: '`Ready`, `Available`, `Reconciling` and `Stalled`, and `BackedUp` once a backup has ended.'
                items:
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause in full, for people.
                      type: string
                    observedGeneration:
                      description: The `metadata.generation` that this condition describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause in one word, for programs.
                      type: string
                    status:
                      description: '`True` or `False`.'
                      type: string
                    type:
                      description: The condition's name.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - observedGeneration
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              directives:
                default: []
                description: The directives that `config` sets. One that was removed stays until every node has its default again.
                items:
                  type: string
                type: array
              nodes:
                default: 0
                description: How many nodes should run now, sentinels included.
                format: int32
                minimum: 0.0
                type: integer
              observedGeneration:
                default: -1
                description: The `metadata.generation` that this status describes.
                format: int64
                type: integer
              oldPasswordsExpireTime:
                description: When the last password that has been replaced stops working.
                type: string
              scale:
                default: 0
                description: 'What an autoscaler counts: the shards that have slots, or a RedisSentinel''s replicas in sync.'
                format: int32
                minimum: 0.0
                type: integer
              selector:
                description: 'The labels of the pods that an autoscaler measures: one pod for each that `scale` counts.'
                type: string
              shards:
                description: Each shard, in order. A RedisSentinel has one.
                items:
                  properties:
                    primary:
                      description: The pod that leads the shard. Absent while none does.
                      type: string
                    replicas:
                      description: The pods that are in sync with the primary.
                      items:
                        type: string
                      type: array
                    slots:
                      description: The shard's slots, such as `0-5460`. While it has no primary, those that it last had.
                      type: string
                  type: object
                type: array
              slotsToMove:
                default: 0
                description: How many slots must still move before they are spread evenly.
                format: int32
                minimum: 0.0
                type: integer
              updatedNodes:
                default: 0
                description: How many of those are ready, and were started from the current spec. It shows how far a roll is.
                format: int32
                minimum: 0.0
                type: integer
            type: object
        title: RedisCluster
        type: object
        x-kubernetes-validations:
        - message: metadata.name must be at most 48 characters, to leave room in the names made from it
          rule: size(self.metadata.name) <= 48
        - message: metadata.name must be lower-case letters, digits and '-', start with a letter, and not end in '-'
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.shards
        statusReplicasPath: .status.scale
      status: {}
