# The hooks use the checkout's own environment, so they have the same versions as `make lint`.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: make lint
        language: system
        pass_filenames: false
        types_or: [python, pyi, jupyter, toml]
