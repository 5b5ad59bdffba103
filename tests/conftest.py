import os
import sys
from pathlib import Path

import pytest

# Tests run side by side, so each gets one BLAS thread. This has to precede NumPy's import.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True, scope="session")
def _own_environment(tmp_path_factory):
    """Keep compiled variants out of the user's cache, and find the `ermea` command."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ERMEA_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
        patch.setenv("MPLBACKEND", "agg")
        yield
