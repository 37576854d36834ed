"""Write measured figures into the pages of the manual."""

import re


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = [[str(cell).replace("|", r"\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def verdict(met):
    return "met" if met else "**missed**"


def replace_section(page, name, text):
    """Put `text` between the lines ``<!-- name -->`` and ``<!-- /name -->`` of a file."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    updated, found = re.subn(
        f"{opening}.*?{closing}",
        lambda _: f"{opening}\n\n{text}\n\n{closing}",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if found != 1:
        raise ValueError(f"{page} must have {opening} and {closing} once.")
    page.write_text(updated, encoding="utf-8")
