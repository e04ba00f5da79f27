#!/usr/bin/env bash
# Run a command beside a one-node SLURM, in a network namespace that has only loopback.
# It needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
set -euo pipefail
if [ -z "${SLURM_CONF_OF_TEST:-}" ]; then
    SLURM_CONF_OF_TEST=1 exec unshare --net "$0" "$@"
fi
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # glibc resolves no IPv4 address for SLURM with 127.0.0.1 alone
home=$(mktemp -d)
chmod 755 "$home"
mkdir "$home/state" "$home/spool"
node=$(hostname -s)
export SLURM_CONF=$home/slurm.conf
cat > "$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=$node(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$home/munge.socket
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
KillWait=5
NodeName=$node NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=all Nodes=$node Default=YES State=UP
END
(umask 077; head -c 128 /dev/urandom > "$home/munge.key")

daemons=()
finish() {
    scancel --user=root || true
    for _ in $(seq 20); do [ -z "$(squeue --noheader)" ] && break; sleep 1; done
    kill "${daemons[@]}"
    wait
    rm -rf "$home"
}
trap finish EXIT
munged --foreground --force --key-file="$home/munge.key" --socket="$home/munge.socket" \
    --pid-file="$home/munged.pid" --seed-file="$home/munge.seed" 2> "$home/munged.log" &
daemons+=($!)
for _ in $(seq 50); do [ -S "$home/munge.socket" ] && break; sleep 0.1; done
slurmctld -D > "$home/slurmctld.log" 2>&1 &
daemons+=($!)
slurmd -D > "$home/slurmd.log" 2>&1 &
daemons+=($!)
for _ in $(seq 30); do [ "$(sinfo --noheader --format=%t)" = idle ] && break; sleep 1; done
"$@"
