"""Speed beside other libraries. Run `python -m benchmarks` from the root of the repository."""

# Before the peers, which start JAX when they are imported; see docs/performance.md.
import jaxssm  # noqa: F401
