"""Record version 0.1.0. Run it in a checkout of that version, as README.md shows."""

import io
import json
import pickle
import re
import tarfile
import warnings
from itertools import chain
from pathlib import Path

import joblib

import qrlearn
from released.answers import answers
from released.names import attributes, public_names
from released.objects import models, results, studies

HERE = Path(__file__).parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def write_programs(root):
    (HERE / "programs").mkdir(exist_ok=True)
    for page in [root / "README.md", *(root / "docs").rglob("*.md")]:
        blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
        if blocks and page.stem != "architecture":  # that page's classes are private
            (HERE / "programs" / f"{page.stem}.txt").write_text("\n".join(blocks), encoding="utf-8")


def stored_files():
    data = studies()
    yield "studies.pickle", pickle.dumps(data)
    for name, stored, study in chain(models(data), results(data)):
        content = pickle.dumps(stored)
        yield f"{name}.pickle", content
        record = {"study": study or "plain"}
        if hasattr(stored, "__dict__"):
            record["attributes"] = attributes(stored)
        record["answers"] = answers(name, pickle.loads(content), *data[record["study"]])
        yield f"{name}.json", json.dumps(record).encode()
        if name in ("result/pipeline", "result/search"):
            joblib.dump(stored, buffer := io.BytesIO())
            yield f"{name}.joblib", buffer.getvalue()


def main():
    if qrlearn.__version__ != "0.1.0":
        raise SystemExit(f"This records version 0.1.0, not {qrlearn.__version__}.")
    warnings.simplefilter("ignore")
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(public_names().items())]
    (HERE / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    write_programs(Path(qrlearn.__file__).parents[1])
    with tarfile.open(HERE / "stored.tar.xz", "w:xz") as archive:
        for name, content in stored_files():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


if __name__ == "__main__":
    main()
