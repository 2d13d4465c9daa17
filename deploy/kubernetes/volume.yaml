# Mounted at /data by the driver and every worker, so its storage class must allow ReadWriteMany.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: nhpp-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 50Gi}
