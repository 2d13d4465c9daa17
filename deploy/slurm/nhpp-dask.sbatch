#!/bin/bash
#SBATCH --job-name=nhpp-dask
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=02:00:00
#
#   sbatch [--ntasks=N] nhpp-dask.sbatch JOB.toml [flags]
#
# Each task is a Dask worker. The scheduler and the driver run beside them on the first node.
# Set NHPP_INTERFACE to use one network interface, such as ib0.
set -euo pipefail
job=${1:?give a job file: sbatch nhpp-dask.sbatch JOB.toml}
shift

private=$(mktemp -d "${SLURM_SUBMIT_DIR:-$PWD}/.nhpp-dask.XXXXXX")  # every node must see it
scheduler='' workers=''
finish() {
    set +e
    [[ -n $scheduler ]] && kill "$scheduler"  # it tells the workers to end
    for _ in {1..50}; do kill -0 "$workers" 2>/dev/null && sleep 0.2; done
    kill "$workers" 2>/dev/null
    wait
    rm -rf "$private"
}
trap finish EXIT

# Other users can reach these ports, so only holders of this job's own key are let in.
openssl req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=nhpp-dask \
    -keyout "$private/key.pem" -out "$private/cert.pem" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$private/cert.pem"
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
done
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 DASK_LOGGING__DISTRIBUTED=warning
export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False  # a paused worker can hold a job up
export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-${TMPDIR:-/tmp}/nhpp-dask-numba-$UID}"  # on each node's own disk

common=(--scheduler-file "$private/scheduler.json" --protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)
[[ -n ${NHPP_INTERFACE:-} ]] && common+=(--interface "$NHPP_INTERFACE")
threads=${SLURM_CPUS_PER_TASK:-1}
memory=auto
[[ -n ${SLURM_MEM_PER_CPU:-} ]] && memory="$((SLURM_MEM_PER_CPU * threads))MiB"

dask scheduler --port 0 "${common[@]}" &
scheduler=$!
srun --kill-on-bad-exit=0 --cpus-per-task="$threads" --output=slurm-%j-workers.out \
    dask worker --nthreads "$threads" --memory-limit "$memory" --death-timeout 120 "${common[@]}" &
workers=$!

# Half of the workers are enough to begin with, so that one slow node does not stop the job.
nhpp-dask run "$job" --scheduler-file "$private/scheduler.json" --connect-timeout 300 \
    --min-workers "$(((${SLURM_NTASKS:-1} + 1) / 2))" "$@"
