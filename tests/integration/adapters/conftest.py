import warnings

import pytest
import torch

# An adapter that works leaves nothing to warn of.
_OURS = "depends on the target|looks like|different units|are the training rows|Calibration failed|Tuning failed|stale"


@pytest.fixture(autouse=True)
def _seeded_and_unwarned():
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", f".*({_OURS})")
        yield
    assert not [str(warning.message) for warning in caught]
