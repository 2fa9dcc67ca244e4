"""Speed beside other libraries. Run `python -m benchmarks` from the root of the repository."""

import os

# Before the peers, which start JAX when they are imported; see docs/performance.md.
import jaxssm  # noqa: F401

# The benchmarks time compilation too, so they neither read nor fill the user's cache.
os.environ["JAXSSM_CACHE"] = "0"
