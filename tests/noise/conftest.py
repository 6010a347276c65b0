from importlib.util import find_spec

import pytest

NEEDS_COMPILER = pytest.mark.skipif(find_spec("llvmlite") is None, reason="needs the extra `fast`")


@pytest.fixture(params=["numpy", pytest.param("compiled", marks=NEEDS_COMPILER)])
def engine(request):
    """No solver of SciPy's takes noise."""
    return request.param
