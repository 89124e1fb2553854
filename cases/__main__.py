"""`python -m micromacro.cases` is the `micromacro` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
