apiVersion: v2
name: shoal
description: A strongly consistent, self-healing object store
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.20.0-0"
keywords: [storage, object-store]
annotations:
  artifacthub.io/license: Apache-2.0
