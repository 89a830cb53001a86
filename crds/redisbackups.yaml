# Generated from crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: redisbackups.keyfleet.io
spec:
  group: keyfleet.io
  names:
    categories:
    - keyfleet
    kind: RedisBackup
    plural: redisbackups
    singular: redisbackup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.resourceName
      name: Resource
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.bytes
      name: Bytes
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    name: v1
    schema:
      openAPIV3Schema:
        description: One backup of a RedisCluster or RedisSentinel, taken as soon as it can be. Deleting it leaves the files.
        properties:
          spec:
            description: What to back up, and where to.
            properties:
              claimName:
                description: As `backup.claimName`. Left out together with `url`, it is the resource's.
                maxLength: 253
                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                type: string
              resourceName:
                description: The RedisCluster or RedisSentinel, in the same namespace.
                maxLength: 63
                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                type: string
              secretName:
                description: As `backup.secretName`. Left out together with `url`, it is the resource's.
                maxLength: 253
                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                type: string
              url:
                description: As `backup.url`. Left out, it is the resource's.
                maxLength: 1024
                type: string
            required:
            - resourceName
            type: object
            x-kubernetes-validations:
            - message: cannot be changed once the resource exists
              rule: self == oldSelf
          status:
            default: {}
            description: How far the backup is.
            properties:
              bytes:
                description: The size of its snapshots, once it has succeeded.
                format: int64
                type: integer
              completionTime:
                description: When it succeeded or failed.
                type: string
              conditions:
                description: '`Ready`, `Reconciling` and `Stalled`.'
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
              message:
                default: ''
                description: What it waits for, or why it failed.
                type: string
              observedGeneration:
                default: -1
                description: The `metadata.generation` that this status describes.
                format: int64
                type: integer
              phase:
                default: Pending
                description: '`Pending`, `Running`, `Succeeded` or `Failed`. The last two are final.'
                enum:
                - Pending
                - Running
                - Succeeded
                - Failed
                type: string
              startTime:
                description: When it began to run.
                type: string
              url:
                description: The backup's folder, for `bootstrap.backup.url`.
                type: string
            type: object
        required:
        - spec
        title: RedisBackup
        type: object
    served: true
    storage: true
    subresources:
      status: {}
