#!/bin/bash
# boot.sh NAME FOLDER LIBRARIES HOME: the first process of a test host, already inside its namespaces.
# It lives until its standard input closes, so no host outlives the tests, however they end.
set -eu
name=$1 folder=$2 libraries=$3 home=$4

hostname "$name"
ip link set lo up

# /run is the one place that is sure to hide neither the interpreter nor the checkout.
mount -t tmpfs tmpfs /run
mkdir /run/sshd /run/host /run/libraries
mount --bind "$folder" /run/host
mount --bind "$home" /run/host/home
mount --bind -o ro "$libraries" /run/libraries
mount -t tmpfs tmpfs "$(dirname "$folder")"  # the other hosts' files
mount -t tmpfs tmpfs /dev/shm
mount --bind /run/host/tmp /tmp
for file in passwd hosts nsswitch.conf profile; do
  mount --bind "/run/host/etc/$file" "/etc/$file"
done

cd /
ulimit -Sn 1024  # as a login has it on most machines
"$(command -v sshd)" -f /run/host/etc/sshd_config -E /run/host/sshd.log
echo ready
# While it waits for cat, bash also reaps the orphans that Ray leaves.
cat > /dev/null
exit
