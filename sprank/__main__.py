"""`python -m sprank` is the `sprank` command."""

from sprank.cli import main

main()
