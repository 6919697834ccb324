# docker compose run --rm train +experiment=xor   (train-cpu on a machine without a GPU)
# docker compose up tensorboard                   (then open http://127.0.0.1:6006)
x-spiketorch: &spiketorch
  build:
    context: .
    args:
      - CUDA # from the environment, or else the Dockerfile's
  volumes:
    - results:/results
    - cache:/cache
  stop_grace_period: 1m # to write a checkpoint

services:
  train:
    <<: *spiketorch
    deploy:
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: all, capabilities: [gpu] }
  train-cpu:
    <<: *spiketorch
    profiles: [cpu]
  tensorboard:
    <<: *spiketorch
    entrypoint: [tensorboard, --logdir, /results, --host, 0.0.0.0]
    ports:
      - 127.0.0.1:6006:6006 # TensorBoard has no login, so only this machine may reach it

volumes:
  results:
  cache:
