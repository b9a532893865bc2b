"""The diagrams of docs/zoo.md are the models' own. Run this module to write them afresh."""

import re
from pathlib import Path

from bscc_models.models import plate_diagram
from tests.models.zoo import ZOO

PAGE = Path(__file__).resolve().parents[2] / "docs" / "zoo.md"
SECTION = re.compile(r"^(### `(\w+)`\n.*?```mermaid\n).*?(```)", re.DOTALL | re.MULTILINE)


def redrawn(text):
    def draw(match):
        entry = ZOO[match[2]]
        diagram = plate_diagram(entry.model, *entry.arguments, **entry.options)
        return f"{match[1]}{diagram}\n{match[3]}"

    return SECTION.sub(draw, text)


def test_the_page_shows_every_model_as_it_is():
    text = PAGE.read_text(encoding="utf-8")
    assert {name for _, name, _ in SECTION.findall(text)} == {name.split("-")[0] for name in ZOO}
    assert text == redrawn(text), "run: python -m tests.models.test_diagrams"


if __name__ == "__main__":
    PAGE.write_text(redrawn(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
