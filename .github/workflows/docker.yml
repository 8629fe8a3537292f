name: Tests in the Docker image

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: docker build --tag dolfinx_sbsm .
      - name: Real mode
        run: docker run --rm --shm-size=512m dolfinx_sbsm make lint test test-long
      - name: Complex mode
        run: >-
          docker run --rm --shm-size=512m dolfinx_sbsm
          bash -c "source dolfinx-complex-mode && sh .ci/share complex"
