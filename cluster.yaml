# A few Linux machines, reached by ssh, as one cluster. docs/cluster.md is the guide.
#
#   ray up cluster.yaml      run it from this folder: it installs this checkout on every machine
#   shortcut-train sweep
#   ray down cluster.yaml
#
# Fill in the hosts, the user and the key. Nothing else needs changing.

provider:
  type: local
  head_ip: head.invalid                           # a host name or an IPv4 address
  worker_ips: [worker1.invalid, worker2.invalid]  # as the head reaches them

auth:
  ssh_user: your-user-name
  # `ray up` copies this key to the head, so make one for the cluster alone, with no passphrase.
  ssh_private_key: ~/.ssh/shortcut-train

# ------------------------------------------------------------------------------------------------

cluster_name: shortcut-train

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

# SSH_CONNECTION holds the caller's address ($1) and this machine's ($3). They are known to work,
# which Ray's own guesses are not: many machines resolve their own name to a loopback address. So $3
# is one too when `ray up` is typed on the head, which then takes its address towards the workers.
# A running trial keeps about four files open on the head, and the usual limit is 1024.
head_start_ray_commands:
  - ~/.shortcut-train/bin/ray stop
  # Autoscaler v2 leaves some of a fixed list of workers out. Without the report URL, Ray would
  # still send one report, to say that reports are off.
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    set -- $SSH_CONNECTION;
    address=$(~/.shortcut-train/venv/bin/python -P -m shortcut_train.distributed.cluster.head_address $3) &&
    RAY_enable_autoscaler_v2=0 RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9/
    ~/.shortcut-train/bin/ray start --head --node-ip-address=$address --port=6379
    --dashboard-host=127.0.0.1 --dashboard-port=8265 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ~/.shortcut-train/bin/ray stop
  # `ray down` stops only the head. A worker then ends by itself, but would leave a log monitor behind.
  - >-
    ulimit -Sn 65536 2>/dev/null || ulimit -Sn hard;
    set -- $SSH_CONNECTION;
    RAY_USAGE_STATS_ENABLED=0
    ~/.shortcut-train/bin/ray start --address=$1:6379 --node-ip-address=$3 --disable-usage-stats
    --include-log-monitor=false
