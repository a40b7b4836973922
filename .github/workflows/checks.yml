name: checks

on:
  push:
  pull_request:

permissions:
  contents: read

jobs:
  check:
    name: ${{ matrix.task }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04]
        task:
          - lint site saved tests
          - notebooks CHAPTERS=2
          - notebooks CHAPTERS=3
          - notebooks CHAPTERS=4
          - notebooks CHAPTERS=5
          - notebooks CHAPTERS=6
          - notebooks CHAPTERS=7
        include:
          - { os: ubuntu-24.04, task: verify FLAGS=--junit=build/verify.xml }
          - { os: macos-15, task: verify FLAGS=--junit=build/verify.xml }
          - { os: windows-2025, task: verify FLAGS=--junit=build/verify.xml }
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version-file: .python-version
      - run: python make.py ${{ matrix.task }}
      - uses: actions/upload-artifact@v7
        if: ${{ !cancelled() && startsWith(matrix.task, 'verify') }}
        with:
          name: verify-${{ matrix.os }}
          path: build/verify.xml
