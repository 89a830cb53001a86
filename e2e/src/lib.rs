//! Tests on real Kubernetes.
