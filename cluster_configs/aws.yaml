# A small head and spot workers on AWS. docs/how-to/cluster.md leads from here to `ray down`.
# Create the stack in aws-setup.yaml first. Then, from the root of the checkout:
#   ray up cluster_configs/aws.yaml
# This has been checked against a mock of AWS. It has not been launched on real AWS.
cluster_name: mlcc-ray  # The head may manage only clusters whose name starts like this.
auth_mode: token

max_workers: 8  # The cap on cost: 8 x 16 vCPUs.
upscaling_speed: 2.0
idle_timeout_minutes: 3

provider:
  type: aws
  region: us-east-1  # Any region, as long as the stack is in the same one.
  cache_stopped_nodes: false  # Terminate nodes. Stopped ones keep their disks, and those are billed.

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # It holds the sweep and writes the results, but takes no runs.
    node_config:
      InstanceType: m6a.large
      # EC2 looks up the region's current Ubuntu 24.04.
      ImageId: &image resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      LaunchTemplate: {LaunchTemplateName: mlcc-ray-node, Version: $Latest}  # SSH from your address only.
      IamInstanceProfile: {Name: mlcc-ray-head}
      InstanceInitiatedShutdownBehavior: terminate
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 30, VolumeType: gp3, DeleteOnTermination: true}
  # One instance type for all workers, since a seed repeats bit for bit only on one kind of CPU.
  spot_worker:
    min_workers: 0
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: c6a.4xlarge
      ImageId: *image
      LaunchTemplate: {LaunchTemplateName: mlcc-ray-node, Version: $Latest}
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk
      InstanceInitiatedShutdownBehavior: terminate
      # A dead man's switch, armed at boot. Ray's node process, raylet, exits soon after it loses its head.
      # The worker shuts down after 5 minutes without a raylet, or after 20 if it never had one.
      UserData: |
        #!/bin/sh
        (
          minutes=20
          while [ $minutes -gt 0 ]; do
            sleep 60
            if pgrep -x raylet; then minutes=5; else minutes=$((minutes - 1)); fi
          done
          shutdown -h now
        ) < /dev/null > /dev/null 2>&1 &

initialization_commands:
  - cloud-init status --wait > /dev/null || true  # The first boot holds the package lists.
  - sudo apt-get update -qq && sudo apt-get -o DPkg::Lock::Timeout=600 install -qq --no-upgrade python3-venv

# The package comes from your checkout. These paths start from where you run `ray up`.
file_mounts:
  ~/mlcc-ray/source/mlcc_ray: ./mlcc_ray
  ~/mlcc-ray/source/pyproject.toml: ./pyproject.toml
  ~/mlcc-ray/source/README.md: ./README.md
  ~/mlcc-ray/source/LICENSE: ./LICENSE
rsync_exclude: ["**/__pycache__"]

# Ray refuses a node whose Python or Ray differs from the head's, so both are pinned. The head then lists
# all its packages, and a worker installs those versions however much later it joins.
cluster_synced_files: [~/mlcc-ray/versions.txt]
setup_commands:
  - python3 -m venv ~/mlcc-ray/uv && ~/mlcc-ray/uv/bin/pip install --quiet uv==0.13.15
  - ~/mlcc-ray/uv/bin/uv venv --allow-existing --python 3.11.7 ~/mlcc-ray/venv
  - echo 'export PATH=~/mlcc-ray/venv/bin:$PATH RAY_ADDRESS=auto RAY_AUTH_MODE=token' > ~/mlcc-ray/env.sh
  - grep -qs mlcc-ray/env.sh ~/.bashrc || printf '\n. ~/mlcc-ray/env.sh\n' >> ~/.bashrc
head_setup_commands:
  - cd ~/mlcc-ray && uv/bin/uv pip install --python venv --reinstall-package mlcc-ray './source[all]' ray==2.61.0
  - cd ~/mlcc-ray && uv/bin/uv pip freeze --python venv --exclude mlcc-ray --color never > versions.txt
worker_setup_commands:
  - cd ~/mlcc-ray && uv/bin/uv pip install --python venv --reinstall-package mlcc-ray './source[aws]' ray==2.61.0 -c versions.txt

head_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --head --num-cpus=0 --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
