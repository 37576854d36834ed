"""Say which code a figure comes from."""

import subprocess
from functools import cache
from pathlib import Path

import qrlearn


@cache
def package_commit():
    """Return the last commit that changed the imported package, marked if it is edited since."""

    def git(*arguments):
        folder = Path(qrlearn.__file__).parent
        run = subprocess.run(["git", *arguments, "--", "."], cwd=folder, capture_output=True)
        return run.stdout.decode().strip()

    try:
        commit, is_edited = git("log", "-1", "--format=%H")[:7], git("status", "--porcelain")
    except OSError:  # there is no git
        return "unknown"
    return commit + "-edited" * bool(is_edited) if commit else "unknown"


def measured_at(commits):
    """Name each commit behind a table once."""
    return f"Measured at commit {', '.join(f'`{commit}`' for commit in sorted(set(commits)))}"
