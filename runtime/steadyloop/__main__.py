"""`python -m steadyloop`."""

from steadyloop.cli import main

main()
