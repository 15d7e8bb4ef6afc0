# The linters of `scripts/test`, from the environment that `scripts/setup app,test` makes.
# Activate that, then run `pre-commit install`.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: ruff check --fix, language: system, types: [python]}
      - {id: format, name: ruff format, entry: ruff format, language: system, types: [python]}
      - {id: mypy, name: mypy, entry: mypy, language: system, types: [python], pass_filenames: false}
      - {id: imports, name: import contracts, entry: lint-imports, language: system, types: [python], pass_filenames: false}
