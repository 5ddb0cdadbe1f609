import os
import subprocess
import sys

import pytest

SCRIPT = """
import importlib, os, pkgutil, signal, sys
import torch
import lpm_torch

for module in pkgutil.walk_packages(lpm_torch.__path__, "lpm_torch."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
if os.fork() == 0:
    signal.alarm(30)
    os._exit(int(torch.ones(1_000_000).exp().sum() < 0))
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_process_forked_after_the_import_can_use_torchs_threads():
    threads = {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-c", SCRIPT], env=os.environ | threads).returncode == 0
