# A Ray cluster for sprank on AWS: `ray up cluster.yaml`. docs/clusters.md says what to prepare.
# It passes Ray's validator, but has not been launched on a cloud.
cluster_name: sprank
max_workers: 8
upscaling_speed: 8.0
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-east-1
  availability_zone: us-east-1a  # one zone, since every step waits for the slowest round trip
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

# The image fixes Ray and Python, which must be the same on every node.
docker:
  image: rayproject/ray:2.61.0-py311-cpu
  container_name: sprank
  run_options:
    - --ulimit nofile=65536:65536

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # runs the driver, and holds no shards
    node_config:
      InstanceType: m7i.xlarge
      IamInstanceProfile: {Name: sprank-head}
      ImageId: &host resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 100, VolumeType: gp3}
  worker:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 16}  # a job with --workers 8 --threads 16 starts and fills all of them
    node_config:
      InstanceType: m7a.4xlarge  # 16 cores and 64 GiB; one kind of CPU keeps results bit for bit
      IamInstanceProfile: {Name: sprank-worker}
      ImageId: *host
      BlockDeviceMappings: *disk

# On the host, which only runs Docker.
initialization_commands:
  - cloud-init status --wait || true
  - command -v docker || (sudo apt-get update && sudo apt-get install -y docker.io)
  - sudo usermod -aG docker ubuntu

# In the container: the versions of uv.lock. sprank itself comes with each job.
setup_commands:
  - pip install chardet==7.8.0 click==8.5.1 jinja2==3.1.6 numba==0.68.1 numpy==2.4.6 pyarrow==27.0.0 pydantic==2.14.4 pystemmer==3.1.0 regex==2026.12.10 rich==15.0.0 scipy==1.17.1 threadpoolctl==3.8.0
head_setup_commands:
  - pip install boto3==1.45.8
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    ray start --head --port=6379 --object-manager-port=8076 --dashboard-host=127.0.0.1
    --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
