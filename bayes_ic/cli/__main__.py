"""`python -m bayes_ic.cli` is the `bayes-ic` command."""

import sys

from . import main

sys.exit(main())
