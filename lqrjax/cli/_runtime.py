"""Sets JAX up for the command: float64, a compilation cache, and quick compiling."""

import contextlib
import gc
import importlib.metadata
import os
import sys
import warnings
from pathlib import Path

QUICK_CODE_STATES = 16  # up to here the run takes far less time than optimising its code would


def _cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(home) / "lqrjax"


def start_jax(states: int) -> None:
    """Call this before JAX computes anything. What the user has set in the environment stays."""
    if "jax" not in sys.modules and states <= QUICK_CODE_STATES:
        older = importlib.metadata.version("jaxlib").startswith("0.10.")  # later ones abort on this flag
        flags = "--xla_backend_optimization_level=0" + older * " --xla_cpu_use_fusion_emitters=false"
        os.environ.setdefault("XLA_FLAGS", flags)
    gc.set_threshold(200_000, 20, 100)  # tracing makes many objects that stay, so collecting often is wasted
    import jax

    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # it only compiles again
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(OSError, RuntimeError):  # no home, or one that cannot be written
            _cache_folder().mkdir(parents=True, exist_ok=True, mode=0o700)
            jax.config.update("jax_compilation_cache_dir", str(_cache_folder()))
