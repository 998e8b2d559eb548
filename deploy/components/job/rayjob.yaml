apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: volsim-job
spec:
  # Each retry is a new cluster and the same command, which resumes. Never add --overwrite here.
  entrypoint: volsim run /job/job.toml --address auto --out /results/study
  backoffLimit: 5
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 60 # time for Prometheus to read the final values
  runtimeEnvYAML: |
    env_vars:
      RAY_JOB_STOP_WAIT_TIME_S: "60"
  rayClusterSpec: {}
  submitterPodTemplate:
    metadata:
      labels:
        app.kubernetes.io/part-of: volsim
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: submitter
          image: volsim
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          resources:
            requests: { cpu: 200m, memory: 256Mi }
            limits: { cpu: "1", memory: 1Gi }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: tmp
          emptyDir: { sizeLimit: 1Gi }
