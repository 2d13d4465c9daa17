# A scheduler, two workers and a job on one machine. No port is published: whoever reaches a scheduler can run code.
x-common: &common
  image: nhpp-dask:0.5.0
  user: "${NHPP_USER:-10001:10001}"
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - "${NHPP_DATA:?set NHPP_DATA to the folder for events and results}:/data"
    - /tmp  # on disk, because workers spill here

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    mem_limit: 2g

  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 4GB, --no-dashboard]
    environment:  # a paused worker can hold a job up; one that passes its limit is restarted instead
      DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE: "False"
    depends_on: [scheduler]
    mem_limit: 4g
    deploy:
      replicas: 2

  job:
    <<: *common
    profiles: [job]
    command: [nhpp-dask, demo, --out, /data/demo, --overwrite, --min-workers, "2"]
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
    depends_on: [worker]
    mem_limit: 4g
