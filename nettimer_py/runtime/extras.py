"""Import what an optional feature needs, or say how to get it."""

import importlib
from types import ModuleType

from nettimer_py.errors import NettimerError


def require(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise NettimerError(
            f"{purpose} needs the {package} package: pip install {package}, "
            "or install nettimer with its [all] extra"
        ) from error


def require_batch() -> None:
    for module in ("dask", "distributed", "fsspec", "pyarrow"):
        require(module, "A batch")
