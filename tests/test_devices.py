"""The main paths on a stand-in for a second device. Registering it changes torch for good."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch has no backends in Python",
)
def test_the_main_paths_give_the_cpus_results_on_a_second_device(tmp_path):
    script = Path(__file__).with_name("second_device.py")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
