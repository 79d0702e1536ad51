import os
from pathlib import Path

import jax
import pytest

# Tests compile thousands of small programs and run each once.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def data():
    """The folder of public circuits and data sets."""
    if "JAXPC_DATA" not in os.environ:
        pytest.skip("set JAXPC_DATA to the folder of public circuits and data sets")
    return Path(os.environ["JAXPC_DATA"])
