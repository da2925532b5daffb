# docker compose run --rm demo      the demo in local mode; its files land in ./dyadspark-demo
# docker compose run --rm test      the tests in local mode
# docker compose run --rm submit    the demo's job (run the demo first) on a master with two workers
x-image: &image
  build: .
  init: true
  volumes:
    - ./dyadspark-demo:/data

x-worker: &worker
  <<: *image
  command: [spark-class, org.apache.spark.deploy.worker.Worker, --cores, "1", --memory, 2g, "spark://master:7077"]
  depends_on: [master]

services:
  demo:
    <<: *image
    command: [dyadspark, demo, --dir, /data]

  test:
    <<: *image
    command: [pytest, -q]

  master:
    <<: *image
    command: [spark-class, org.apache.spark.deploy.master.Master, --host, master, --port, "7077"]
    ports:
      - 127.0.0.1:8080:8080

  worker-1: *worker
  worker-2: *worker

  submit:
    <<: *image
    command: [spark-submit, --master, "spark://master:7077", jobs/run_experiment.py, /data/job.yaml]
    depends_on: [worker-1, worker-2]
