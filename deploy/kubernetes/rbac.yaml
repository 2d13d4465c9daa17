# What the nightly CronJob may do: manage DaskJobs in its own namespace, and read how their runners ended.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: nhpp-submitter
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: nhpp-submitter
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create, get, delete]
  - apiGroups: [""]
    resources: [pods, pods/log]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nhpp-submitter
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nhpp-submitter}
subjects:
  - {kind: ServiceAccount, name: nhpp-submitter}
