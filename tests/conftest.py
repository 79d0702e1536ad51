import gc
import os
from pathlib import Path

import jax
import pytest

if not hasattr(jax, "enable_x64"):  # Before JAX 0.8.
    from jax.experimental import enable_x64

    jax.enable_x64 = enable_x64

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

# Linux allows 65,530, and one module may add 25,000.
MOST_MEMORY_MAPS = 25_000

# Whole files, or tests of a file whose names hold one of the words.
QUICK = {
    "test_contract.py": ["[hmm]", "[deterministic, reduced]", "[hmm of length 2, reduced]"],
    "test_paths.py": ["test_queries[hmm-", "test_queries[square-", "on_bits"],
    "test_em.py": ["baum_welch", "bad_arguments"],
    "test_decoding.py": ["agree_with_enumeration"],
    "test_compositions.py": ["[2]"],
    "test_derivatives.py": ["log space-2"],
    "test_evidence.py": [""],
    "test_leaves.py": [""],
    "test_nodes.py": [""],
    "test_parameters.py": [""],
    "test_saving.py": [""],
    "test_text_files.py": [""],
    "test_vtree.py": [""],
    "test_labelling.py": [""],
}


def pytest_addoption(parser):
    parser.addoption("--default-xla", action="store_true", help="compile as users do: slower")


def pytest_configure(config):
    config.addinivalue_line("markers", "quick: a cross-section that takes about two minutes")
    if not config.getoption("--default-xla"):
        # Tests compile thousands of small programs and run each once, so compile time counts.
        jax.config.update("jax_disable_most_optimizations", True)
        jax.config.update("jax_traceback_in_locations_limit", 0)
        # Each worker has one core, so splitting a program among threads only adds work.
        flags = ["--xla_cpu_parallel_codegen_split_count=1"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
        os.environ.setdefault("XLA_FLAGS", " ".join(flags))


def pytest_collection_finish():
    """Tracing makes many objects, and each full collection would visit every imported module."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(word in item.name for word in QUICK.get(item.path.name, [])):
            item.add_marker(pytest.mark.quick)


@pytest.fixture(scope="session")
def data():
    """The folder of public circuits and data sets."""
    if "JAXPC_DATA" not in os.environ:
        pytest.skip("set JAXPC_DATA to the folder of public circuits and data sets")
    return Path(os.environ["JAXPC_DATA"])


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    """Thousands of them together would pass the kernel's limit on memory maps.

    Modules share many small programs, so where the maps can be counted, those are kept for longer.
    """
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > MOST_MEMORY_MAPS:
        jax.clear_caches()
