name: Tests

on: [push, pull_request]

permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-24.04
    container: python:3.11-bookworm
    steps:
      - uses: actions/checkout@v6
      - run: .ci/run

  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04-arm, macos-15, windows-2022]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: .github/use-clang-cl.ps1
        if: runner.os == 'Windows'
      - run: python dev.py example
      - run: python dev.py test

  scaling:
    runs-on: ubuntu-24.04  # four CPUs in a public repository
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: python dev.py scaling | tee scaling.txt
        shell: bash  # with pipefail
      - uses: actions/upload-artifact@v6
        with:
          name: scaling
          path: |
            scaling.txt
            docs/benchmark-tables.md
            docs/img/scaling.png
