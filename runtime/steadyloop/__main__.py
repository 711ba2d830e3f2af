"""`python -m steadyloop`."""

from steadyloop.interfaces.cli import main

main()
