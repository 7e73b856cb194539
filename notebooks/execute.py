"""Execute every notebook. With --store, save the new outputs. Other arguments pick notebooks."""

import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

LOCAL_PATH = re.compile(r"site-packages|ipykernel_\d|/(home|root|tmp|Users)/")


def execute(path: Path, store: bool) -> None:
    notebook, began = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
            if LOCAL_PATH.search(text):
                sys.exit(f"{path.name} prints a local path:\n{text}")
    if store:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    chosen = [Path(argument) for argument in sys.argv[1:] if argument != "--store"]
    for path in chosen or sorted(Path(__file__).parent.glob("*.ipynb")):
        execute(path, "--store" in sys.argv)
