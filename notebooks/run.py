"""Execute the notebooks, each in a temporary folder, and stop at the first error.

python notebooks/run.py --small    a quick check; the files stay as they are
python notebooks/run.py --save     at full size, and keep the new outputs
"""

import argparse
import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image

from gdsoc_jax.runtime.files import write_atomically


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        # Without timings, a refreshed notebook differs only where its results do.
        NotebookClient(notebook, timeout=1800, record_timing=False).execute(cwd=folder)
    return notebook


def shrink_pictures(notebook):
    """A palette holds a plot's few colours in a third of the bytes."""
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if encoded := output.get("data", {}).get("image/png"):
                picture, small = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
                picture.convert("RGB").quantize().save(small, "png", optimize=True)
                output.data["image/png"] = base64.b64encode(small.getvalue()).decode()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all of them")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--small", action="store_true", help="run with few scenarios")
    size.add_argument("--save", action="store_true", help="write the outputs into the notebooks")
    args = parser.parse_args()
    paths = args.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    for path in paths:
        if not path.is_file():
            parser.error(f"there is no notebook {path}")
    os.environ["GDSOC_SMALL"] = "1" if args.small else "0"
    for path in paths:
        print(f"Running {path.name}", file=sys.stderr, flush=True)
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            sys.exit(f"{path.name} failed.\n{error}")
        if args.save:
            shrink_pictures(notebook)
            write_atomically(path, nbformat.writes(notebook) + "\n")


if __name__ == "__main__":
    main()
