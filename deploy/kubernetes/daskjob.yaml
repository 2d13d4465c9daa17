# One submission. The operator starts the cluster, runs the job on it, and removes the cluster.
# The name also stands in the service's selector, and may have 53 characters at most.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: nhpp-once
  labels:
    app.kubernetes.io/name: nhpp-dask
spec:
  job:
    spec:
      restartPolicy: Never  # the operator would otherwise retry for ever
      activeDeadlineSeconds: 10800
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch  # or each mount walks and touches every file
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - {name: tmp, emptyDir: {}}
        - {name: data, persistentVolumeClaim: {claimName: nhpp-data}}
      containers:
        - name: job
          image: &image nhpp-dask:0.5.0
          # The operator sets DASK_SCHEDULER_ADDRESS.
          command: [nhpp-dask, demo, --out, /data/demo, --overwrite, --min-workers, "2", --connect-timeout, "600"]
          envFrom: &credentials
            - secretRef: {name: nhpp-storage, optional: true}
          resources: &resources
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "1", memory: 4Gi}
          securityContext: &container-security
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts: &mounts
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /data}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              command: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GiB, --no-dashboard]
              env:  # a paused worker can hold a job up; one that passes its limit is restarted instead
                - {name: DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE, value: "False"}
              envFrom: *credentials
              resources: *resources
              securityContext: *container-security
              volumeMounts: *mounts
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          volumes:
            - {name: tmp, emptyDir: {}}
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler, --port, "8786", --no-dashboard]
              env:  # port 8787 asks for no password, so it serves only the probe and the metrics
                - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
                  value: '["distributed.http.health", "distributed.http.scheduler.prometheus"]'
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources: *resources
              securityContext: *container-security
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: nhpp-once
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
