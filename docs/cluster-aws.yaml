# An autoscaling cluster on AWS. NOT RUN: this file is checked against Ray's schema, and no more.
# It rents machines, which cost money until `ray down`. See "A cloud" in cluster.md.
#
#   pip install boto3
#   ray up docs/cluster-aws.yaml      from the root of the checkout
#   shortcut-train sweep --cluster docs/cluster-aws.yaml
#   ray down docs/cluster-aws.yaml
#
# Fill in the region, the image, and the key pair's name and file.

cluster_name: shortcut-train-aws
max_workers: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: eu-west-1
  cache_stopped_nodes: false  # `ray down` deletes the machines, disks included

auth:
  ssh_user: ubuntu
  ssh_private_key: ~/.ssh/your-key-pair.pem

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config: &machine
      InstanceType: c7i.2xlarge
      ImageId: ami-your-image  # Ubuntu 24.04 in your region
      KeyName: your-key-pair
      BlockDeviceMappings:
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 40}
  worker:
    resources: {}
    min_workers: 0
    max_workers: 8
    node_config: *machine

initialization_commands:
  - cloud-init status --wait; sudo apt-get update && sudo apt-get install --yes python3-venv

# Every request to Ray needs the token in ~/.ray/auth_token, which `ray up` makes and hands out.
auth_mode: token

# Named one by one, so that .venv, .git, runs and whatever else lies here stay on this machine.
file_mounts:
  ~/.shortcut-train/source/shortcut_train: ./shortcut_train
  ~/.shortcut-train/source/pyproject.toml: ./pyproject.toml
  ~/.shortcut-train/source/constraints.txt: ./constraints.txt
  ~/.shortcut-train/source/README.md: ./README.md
  ~/.shortcut-train/source/LICENSE: ./LICENSE
rsync_exclude: [__pycache__]

setup_commands:
  # pip runs only when the requirements have changed. That keeps a second `ray up` quick, and keeps
  # workers from reinstalling under the head's feet when the machines share a home folder.
  - >-
    cd ~/.shortcut-train && chmod 700 . &&
    { cat source/pyproject.toml source/constraints.txt | cmp -s - venv/installed ||
    { python3 -m venv venv &&
    venv/bin/python -m pip install --quiet --constraint source/constraints.txt --editable source &&
    cat source/pyproject.toml source/constraints.txt > venv/installed; }; }
  # `ray down` looks for `ray` on the PATH. Only these two commands go there, after the user's own.
  - >-
    cd ~/.shortcut-train && mkdir -p bin && ln -sf ../venv/bin/ray ../venv/bin/shortcut-train bin/ &&
    { grep -qsF .shortcut-train/bin ~/.bashrc ||
    printf '\n%s\n' 'export PATH="$PATH:$HOME/.shortcut-train/bin"' >> ~/.bashrc; }

# Ray's default would install into the system's Python. The head needs boto3 to start workers.
head_setup_commands:
  - ~/.shortcut-train/venv/bin/python -m pip install --quiet boto3

# A running trial keeps about four files open on the head, and the usual limit is 1024.
head_start_ray_commands:
  - ~/.shortcut-train/bin/ray stop
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
    ~/.shortcut-train/bin/ray start --head --port=6379
    --dashboard-host=127.0.0.1 --dashboard-port=8265 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/.shortcut-train/bin/ray stop
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    RAY_USAGE_STATS_ENABLED=0 ~/.shortcut-train/bin/ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
