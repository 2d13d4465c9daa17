# Each night, submits daskjob.yaml under a new name with the command below, waits for it, and deletes it.
# A night that fails through no fault of its input, as when a pod is evicted, is tried twice more.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: nhpp-nightly
spec:
  schedule: "30 3 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 7200
  successfulJobsHistoryLimit: 3
  failedJobsHistoryLimit: 7
  jobTemplate:
    spec:
      backoffLimit: 2
      podFailurePolicy:  # bad input, and a run that a gate holds, are not mended by trying again at once
        rules:
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 3]}
      podReplacementPolicy: Failed  # so that two tries never overlap
      activeDeadlineSeconds: 11400
      template:
        spec:
          serviceAccountName: nhpp-submitter
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            seccompProfile: {type: RuntimeDefault}
          volumes:
            - {name: template, configMap: {name: nhpp-daskjob}}
          containers:
            - name: submit
              image: nhpp-dask:0.5.0
              command: [python, /opt/nhpp/submit.py, /etc/nhpp/daskjob.yaml]
              args: [nhpp-dask, run, /data/nightly.toml, --keep, "14", --min-workers, "2", --connect-timeout, "600"]
              env:  # this pod owns the DaskJob
                - {name: NHPP_POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
              resources:
                requests: {cpu: 50m, memory: 64Mi}
                limits: {cpu: 500m, memory: 256Mi}
              securityContext:
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: template, mountPath: /etc/nhpp, readOnly: true}
