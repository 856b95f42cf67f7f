"""Run the notebooks of examples/ in a Jupyter kernel: `python -m tests.notebooks [--write] [NAME]`.

One fails on an error, a warning, or a last cell without a picture. `--write` stores the outputs.
"""

import argparse
import base64
import io
import os
import re
import shutil
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import nbformat
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from PIL import Image

from fastorch.io.files import write_bytes
from tests.helpers import ROOT

NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))
MOST_BYTES = 250_000
_READ = ("examples", "tests/data", "benchmarks/cases/peers")
_PROGRESS = re.compile(r".*\d+%\|.*\| *\d+/\d+ \[.*\]|compiling for this processor.*|")
_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


@contextmanager
def kernel():
    """A function that runs a notebook in place, in a copy of the files that notebooks read.

    Starting a kernel and importing torch outlast most notebooks, so they take turns in one, each
    with an empty namespace.
    """
    with tempfile.TemporaryDirectory() as folder:
        for name in _READ:
            shutil.copytree(ROOT / name, Path(folder, name))
        manager = KernelManager(
            kernel_spec_manager=KernelSpecManager(kernel_dirs=[]),  # so it is this interpreter
            connection_file=str(Path(folder, "kernel.json")),
            transport="ipc" if os.name == "posix" else "tcp",
        )
        own = {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(Path(folder, "ipython"))}
        manager.start_kernel(cwd=Path(folder, "examples"), env=os.environ | own)
        client = manager.client()
        client.start_channels()

        def run(notebook):
            runner = NotebookClient(notebook, manager, timeout=600, record_timing=False)
            runner.kc, runner.allow_errors = client, True
            client.execute_interactive("%reset -f", store_history=False)
            runner.execute()
            return notebook

        try:
            client.wait_for_ready(timeout=120)
            yield run
        finally:
            client.stop_channels()
            manager.shutdown_kernel(now=True)


def on_stderr(output):
    return output.output_type == "stream" and output.name == "stderr"


def faults(notebook):
    """What is wrong with a notebook that has run. All on standard error but progress warns."""
    cells, found = [cell for cell in notebook.cells if cell.cell_type == "code"], []
    for number, cell in enumerate(cells, 1):
        errors = [own for own in cell.outputs if own.output_type == "error"]
        found += [f"cell {number} raised {own.ename}: {own.evalue}" for own in errors]
        said = "".join(own.text for own in cell.outputs if on_stderr(own)).splitlines()
        if warned := [line for line in map(str.strip, said) if not _PROGRESS.fullmatch(line)]:
            found.append(f"cell {number} warned: {' '.join(warned)}")
    if not any("image/png" in own.get("data", ()) for own in cells[-1].outputs):
        found.append("the last cell shows no picture")
    return found


def stored(notebook):
    """Its text, without progress or anything of this machine, and with pictures in a palette."""
    notebook.metadata = nbformat.from_dict(_METADATA)
    for number, cell in enumerate((own for own in notebook.cells if own.cell_type == "code"), 1):
        cell.metadata, cell.execution_count = {}, number
        cell.outputs = [own for own in cell.outputs if not on_stderr(own)]
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = number
            if png := output.get("data", {}).get("image/png"):
                picture, small = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
                picture.convert("RGB").quantize(128).save(small, "png", optimize=True)
                output.data["image/png"] = base64.b64encode(small.getvalue()).decode()
    return nbformat.writes(notebook) + "\n"


def check(run, files, write=False):
    """Print each notebook's time, and return all faults."""
    found = []
    for file in files:
        began, notebook = time.perf_counter(), run(nbformat.read(file, 4))
        seconds, own, text = time.perf_counter() - began, faults(notebook), stored(notebook)
        if (size := len(text.encode())) > MOST_BYTES:
            own.append(f"it takes {size} bytes, of at most {MOST_BYTES}")
        print(f"{file.name:24} {seconds:5.1f} s {size // 1000:4} kB", *own, sep="\n  ", flush=True)
        if write and not own:
            write_bytes(file, text.encode())
        found += [f"{file.name}: {fault}" for fault in own]
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default all")
    parser.add_argument("--write", action="store_true", help="store the outputs")
    arguments, known = parser.parse_args(), {file.stem: file for file in NOTEBOOKS}
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no notebook is called {min(unknown)!r}; there are {', '.join(known)}")
    with kernel() as run:
        return bool(check(run, [known[name] for name in arguments.names or known], arguments.write))


if __name__ == "__main__":
    sys.exit(main())
