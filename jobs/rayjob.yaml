# Training as a KubeRay job: `kubectl apply -f jobs/rayjob.yaml`. docs/clusters.md says what to
# prepare. It needs KubeRay 1.5.1 or later, and has not been launched on Kubernetes.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: sprank-train
spec:
  entrypoint: python jobs/train.py s3://BUCKET/data --out s3://BUCKET/run --workers 2 --threads 8 --resume
  backoffLimit: 2  # each retry gets a new cluster, and resumes from the last checkpoint
  shutdownAfterJobFinishes: true
  ttlSecondsAfterFinished: 600
  # The code, and the versions of uv.lock.
  runtimeEnvYAML: |
    working_dir: s3://BUCKET/sprank.zip
    pip:
      - chardet==7.8.0
      - click==8.5.1
      - jinja2==3.1.6
      - numba==0.68.1
      - numpy==2.4.6
      - pyarrow==27.0.0
      - pydantic==2.14.4
      - pystemmer==3.1.0
      - regex==2026.12.10
      - rich==15.0.0
      - scipy==1.17.1
      - threadpoolctl==3.8.0
  rayClusterSpec:
    rayVersion: 2.61.0
    authOptions:  # KubeRay gives every pod a token, without which Ray does not start
      mode: token
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # runs the driver, and holds no shards
      template:
        spec:
          serviceAccountName: sprank
          containers:
            - name: head
              image: &image rayproject/ray:2.61.0-py311-cpu
              resources:
                requests: &head {cpu: "2", memory: 8Gi}
                limits: *head
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 2
        maxReplicas: 2
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: sprank
            containers:
              - name: worker
                image: *image
                resources:  # one kind of CPU keeps results bit for bit
                  requests: &worker {cpu: "8", memory: 32Gi}
                  limits: *worker
