"""The process that starts the private Ray."""

import sys

import pytest
from running import finish, start_script


def test_a_launcher_that_hangs_is_ended_at_its_deadline(tmp_path):
    source = """
        from mlcc_ray.runtime.ray import launcher
        launcher._PROGRAM = "import time; time.sleep(600)"
        hanging = launcher.RayLauncher(1)
        assert not hanging.has_failed
        hanging.deadline = 0
        print(hanging.has_failed, hanging.process.returncode != 0)
    """
    assert finish(start_script(tmp_path, source))[0].split() == ["True", "True"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_rays_processes_do_not_inherit_the_pipe_that_the_launcher_reads(tmp_path):
    source = """
        import os, psutil, running
        from mlcc_ray.runtime.ray.launcher import RayLauncher
        launcher = RayLauncher(1)
        running.wait_until(launcher.address)
        servers = [one for one in psutil.Process(launcher.process.pid).children() if one.name() == "gcs_server"]
        print(*(os.readlink(f"/proc/{one.pid}/fd/0") for one in servers))
    """
    assert finish(start_script(tmp_path, source))[0].split() == ["/dev/null"]
