"""`python -m cachedaemon`."""

import sys

from cachedaemon.cli.main import main

sys.exit(main())
