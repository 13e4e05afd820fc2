"""`python -m streamhash`."""

import sys

from streamhash.cli import main

sys.exit(main())
