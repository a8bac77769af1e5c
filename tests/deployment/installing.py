"""What the tests that install the package share."""

import os
import shutil
import subprocess
import sys

from vigilflow.locations import ROOT


def call(*command, cwd, **variables):
    """Run a command without this checkout on its path, require success, and return its output."""
    clean = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | variables
    result = subprocess.run(command, cwd=cwd, env=clean, capture_output=True, text=True)
    assert result.returncode == 0, (result.stdout + result.stderr)[-5000:]
    return result.stdout


def copy_of_checkout(folder):
    """Copy the checkout without its ignored files into the folder, and return the copy."""
    source = folder / "source"
    listing = call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in (name for name in listing.split("\0") if (ROOT / name).is_file()):
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, source / name)
    return source


def build_wheel(source):
    """Build the source archive and the wheel from that, and return the wheel."""
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", source.parent, cwd=source)
    (wheel,) = source.parent.glob("*.whl")
    return wheel
