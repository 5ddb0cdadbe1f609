"""The scikit-learn face of the latent probit model.

Names are imported on first use, so that ``lpm predict`` never loads scikit-learn.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lpm_torch.classifier._estimator import LPMClassifier
    from lpm_torch.classifier._regressor import LPMRegressor
    from lpm_torch.classifier._transfer import TransferReport

__all__ = ["LPMClassifier", "LPMRegressor", "TransferReport"]

_HOMES = {"LPMClassifier": "_estimator", "LPMRegressor": "_regressor", "TransferReport": "_transfer"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
