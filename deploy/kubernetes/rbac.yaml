# What the nightly CronJob may do: manage DaskJobs in its own namespace, and read how their pods fare.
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
    verbs: [create, get, list, delete]
  - apiGroups: [""]
    resources: [pods, pods/log]
    verbs: [get]
  - apiGroups: [""]
    resources: [pods]
    verbs: [create]  # for a dry run, which tells why a runner was refused; a DaskJob can start any pod as it is
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: nhpp-submitter
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: nhpp-submitter}
subjects:
  - {kind: ServiceAccount, name: nhpp-submitter}
