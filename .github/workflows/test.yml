name: Test

on:
  push:
    branches: [main]
  pull_request:
  # A new advisory can concern a dependency while nothing here changes.
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    # scripts/test installs Debian's packages as root. Ubuntu has Chromium only as a snap.
    container:
      image: rust:1.95.0-bookworm
      options: --init --shm-size=1g
    env:
      ATTP_CACHE: /var/cache/attp
      ATTP_CHECK_ADVISORIES: "1"
      CARGO_INCREMENTAL: "0"
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      # The checkout belongs to the runner's user, and git would refuse it to the container's root.
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/setup-go@v6
        with:
          go-version: "1.26"
          cache: false
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - name: Cache the fetched and built tools
        uses: actions/cache@v4
        with:
          path: ${{ env.ATTP_CACHE }}
          key: tools-${{ hashFiles('scripts/fetch-*', 'tests/peers/*.txt', 'keycloak-mapper/pom.xml') }}
      - name: Cache the Rust dependencies
        uses: actions/cache@v4
        with:
          path: |
            /usr/local/cargo/registry
            target
          key: rust-1.95.0-${{ hashFiles('Cargo.lock', 'Cargo.toml') }}
      - run: scripts/test
