# The hooks use the project's own environment, so that they agree with `make check` and CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: make lint
        language: system
        types_or: [python, pyi, jupyter, toml]
        pass_filenames: false
