# Each night, submits daskjob.yaml under a new name with the command below, waits for it, and deletes it.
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
      backoffLimit: 0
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
              image: nhpp-dask:0.4.0
              command: [python, /opt/nhpp/submit.py, /etc/nhpp/daskjob.yaml]
              args: [nhpp-dask, run, /data/nightly.toml, --keep, "14", --min-workers, "2", --connect-timeout, "600"]
              resources:
                requests: {cpu: 50m, memory: 64Mi}
                limits: {cpu: 500m, memory: 256Mi}
              securityContext:
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: template, mountPath: /etc/nhpp, readOnly: true}
