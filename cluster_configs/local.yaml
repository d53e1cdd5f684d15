# A lab's own Linux machines. Fill in the addresses, the user and the key; see docs/how-to/cluster.md.
# Then, from the root of the checkout:
#   ray up cluster_configs/local.yaml
# Each machine needs SSH with that key, rsync, and python3 with its venv module.
cluster_name: mlcc-ray-lab  # If you change it, change it in head_start_ray_commands too.
auth_mode: token

provider:
  type: local
  head_ip: YOUR_HEAD_ADDRESS
  worker_ips: [YOUR_FIRST_WORKER_ADDRESS, YOUR_SECOND_WORKER_ADDRESS]

auth:
  ssh_user: YOUR_USER
  ssh_private_key: ~/.ssh/mlcc-ray  # Ray copies it to the head, so make a key for this purpose alone.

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

# The head takes runs too. `ray stop` ends every Ray that this user has on the machine.
head_start_ray_commands:
  - ray stop
  # The head's list of workers outlives `ray down`. It would skip the set-up of those that it lists as running.
  - sed -i 's/"running"/"terminated"/g' "${TMPDIR:-/tmp}/ray/cluster-mlcc-ray-lab.state" 2> /dev/null || true
  # Ray's newer autoscaler, the default, starts no worker on machines of your own. The older one never returns to a
  # machine on which it has failed once. So it waits a year for one that is away, and a worker keeps trying.
  - >-
    ulimit -n hard; AUTOSCALER_NODE_START_WAIT_S=31536000 RAY_enable_autoscaler_v2=0
    ray start --head --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ulimit -n hard; until ray stop; ray start --address=$RAY_HEAD_IP:6379; do sleep 10; done
