"""Draw the pictures of the gallery from the code on its page: ``python docs/gallery.py``."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

PAGE = Path(__file__).with_suffix(".md")
BLOCK_AND_PICTURE = re.compile(r"^```python\n(.*?)^```\s*(?:!\[.*?\]\((.*?)\))?", re.S | re.M)

names: dict = {}
for code, picture in BLOCK_AND_PICTURE.findall(PAGE.read_text(encoding="utf-8")):
    exec(code, names)
    if picture:
        (PAGE.parent / picture).parent.mkdir(exist_ok=True)
        plt.savefig(PAGE.parent / picture, dpi=100)
    plt.close("all")
