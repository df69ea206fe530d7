name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  # The builds of torch for a CPU are a tenth of the size of those for CUDA.
  PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu

jobs:
  lint-and-docs:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make lint
      - run: make docs
      - run: make dist
      - uses: actions/upload-artifact@v5
        with:
          name: site-and-packages
          path: |
            site
            dist

  test:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        include: # the oldest and the newest that are supported
          - { python: "3.10", torch: "2.6.0" }
          - { python: "3.13", torch: "2.16.0" }
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      # The reference data are not in the repository. Without CI set, their tests skip.
      - run: env -u CI make test TORCH=${{ matrix.torch }}
