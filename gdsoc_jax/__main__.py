"""`python -m gdsoc_jax` is the `gdsoc` command."""

import sys

from gdsoc_jax.cli.main import main

sys.exit(main())
