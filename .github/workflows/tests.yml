name: Tests

on: [push, pull_request]

permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-24.04
    container: python:3.11-bookworm
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run

  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04-arm, macos-15, windows-2022]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: ilammy/msvc-dev-cmd@v1  # clang-cl links against Microsoft's libraries
        if: runner.os == 'Windows'
      - run: '"CXX=clang-cl", "CMAKE_GENERATOR=Ninja" >> $env:GITHUB_ENV'
        if: runner.os == 'Windows'
      - run: python dev.py example
      # The others limit, signal or preload into processes in ways that only Linux has.
      - run: python dev.py test -m "not resources"
