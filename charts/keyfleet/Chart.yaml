apiVersion: v2
name: keyfleet
description: An operator for Redis-compatible clusters
type: application
version: 0.1.0
appVersion: 0.1.0
keywords: [redis, operator]
