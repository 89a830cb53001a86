name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        target: [lint, test, test-deploy, clients, e2e]
    name: make ${{ matrix.target }}
    env:
      # Ubuntu's rclone is too old, and kind is not the testbed.
      KEYFLEET_MAY_SKIP: shared newer-peer ipv6 rclone testbed
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - run: rustup toolchain install 1.95 --profile minimal -c clippy,rustfmt && rustup default 1.95
      - uses: Swatinem/rust-cache@v2
        with:
          key: ${{ matrix.target }}
      - uses: actions/setup-go@v5
        if: matrix.target != 'test'
        with:
          go-version-file: e2e/testbed/go.mod
          cache-dependency-path: e2e/testbed/go.sum
      - uses: azure/setup-helm@v4
        if: matrix.target != 'test'
      - uses: helm/kind-action@v1
        if: matrix.target == 'e2e'
        with:
          install_only: true
      - run: sudo e2e/debian-packages shellcheck redis-server redis-tools prometheus prometheus-redis-exporter
      - if: matrix.target == 'test'
        run: echo "KEYFLEET_RELEASED_NODE=$(make -s released-node)" >>"$GITHUB_ENV"
      - run: make ${{ matrix.target }}
