name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - name: Linters, types and every test
        if: runner.os == 'Linux'
        run: .ci/run
      - name: Install
        if: runner.os != 'Linux'
        run: python -m pip install ".[test]"
      # These tests need neither ngspice nor a browser, and hold all that depends on the system.
      - name: Tests of the bench, the store and the files
        if: runner.os != 'Linux'
        run: python -m pytest tests/engine tests/drivers tests/formats tests/sequences tests/sim tests/store tests/config
      - name: Demo
        if: runner.os != 'Linux'
        working-directory: ${{ runner.temp }}
        run: labrtn demo
