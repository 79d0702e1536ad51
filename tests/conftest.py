import os
from pathlib import Path

import jax
import pytest

# Tests compile thousands of small programs and run each once, so compile time is what counts.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


@pytest.fixture(scope="session")
def data():
    """The folder of public circuits and data sets."""
    if "JAXPC_DATA" not in os.environ:
        pytest.skip("set JAXPC_DATA to the folder of public circuits and data sets")
    return Path(os.environ["JAXPC_DATA"])


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    """Thousands of them together would pass the kernel's limit on memory maps."""
    yield
    jax.clear_caches()
