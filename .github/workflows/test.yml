name: test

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
  test:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.14"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - if: runner.os == 'Linux'
        run: scripts/test
      # It gives Windows an OpenGL, which napari's canvas needs.
      - if: runner.os == 'Windows'
        uses: pyvista/setup-headless-display-action@v3
      - if: runner.os != 'Linux'
        shell: bash
        run: |
          python -m pip install --editable ".[app,test]"
          python -m pytest -q -m "not long" --ignore tests/gui
          python -m pytest -q -m "not long" tests/gui

  package:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.14"
      - run: |
          python -m pip install build twine
          python -m build
          python -m twine check --strict dist/*
      - uses: actions/upload-artifact@v4
        with:
          name: package
          path: dist
