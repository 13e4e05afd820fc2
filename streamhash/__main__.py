"""`python -m streamhash`."""

import sys

from streamhash.cli import script

sys.exit(script())
