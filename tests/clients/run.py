"""Runs the program in its argument, with the client libraries at hand."""

import sys

exec(sys.argv[1])
