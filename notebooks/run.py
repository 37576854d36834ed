"""Execute the notebooks. An error fails the run, and so does a warning that no cell caught."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                sys.exit(f"{path.name} wrote to stderr:\n{output.text}")
    return notebook


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebook", nargs="*", type=Path, help="by default all")
    parser.add_argument("--store", action="store_true", help="save the new outputs")
    options = parser.parse_args()
    os.environ["TQDM_DISABLE"] = "1"  # a slow machine would write progress bars to stderr
    for path in options.notebook or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(path.name, flush=True)
        notebook = execute(path)
        if options.store:
            nbformat.write(notebook, path)
