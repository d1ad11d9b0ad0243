"""The `structra` command: arguments in, exit code out."""
