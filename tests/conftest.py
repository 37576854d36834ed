import matplotlib
import numpy as np
import pytest

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def seeded():
    """Fix what ``random_state=None`` draws, so that no test passes or fails by chance."""
    np.random.seed(0)  # noqa: NPY002
