"""Speed beside other libraries. Run `python -m benchmarks` from the root of the repository."""

import os

# The ratios are for one core. More threads slow the peers' small products, and inflate their CPU
# time by spinning. This must be set before NumPy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The benchmarks time compilation too, so they neither read nor fill the user's cache.
os.environ["JAXSSM_CACHE"] = "0"

# Before the peers, which start JAX when they are imported; see docs/performance.md.
import jaxssm  # noqa: F401
