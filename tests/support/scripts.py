"""Running a user's script in a process of its own, where a hang is a failure."""

import contextlib
import os
import signal
import subprocess
import sys


def run_script(folder, source, *args, **environment):
    """Return what the script printed, once it and all that it started have ended."""
    path = folder / "script.py"
    path.write_text(source)
    with subprocess.Popen(
        [sys.executable, path, *args],
        stdout=subprocess.PIPE,
        text=True,
        cwd=folder,
        env={**os.environ, **environment},
        start_new_session=True,
    ) as process:
        try:
            output, _ = process.communicate(timeout=180)
        except BaseException:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise
    assert process.returncode == 0
    return output
