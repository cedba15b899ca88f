import re
import shlex

import pytest

from benchmarks.scoreboard import appendix
from benchmarks.scoreboard.situations import SITUATIONS
from scripts.run_guide import blocks

SECTION = """## Depth

```sh
cat printed.md
```

| field | *what it is* | lines |
| --- | --- | --- |
| old | It is gone. | 1 |
| plain | It is plain. | 2 |

Measured with commit abc.

Some prose.
"""
PRINTED = """Seeds 0 to 3.
| field | other |
| --- | --- |
| plain | 9 |

| field | seconds | lines |
| --- | --- | --- |
| plain | 0.5 | 30 |
| new | 0.7 | 40 |
"""


def test_a_section_is_measured_again_and_keeps_its_prose(tmp_path, monkeypatch):
    (tmp_path / "printed.md").write_text(PRINTED)
    other = SECTION.replace("Depth", "Speed")
    (page := tmp_path / "page.md").write_text(
        SECTION.replace("printed.md", str(tmp_path / "printed.md")) + other
    )
    monkeypatch.setattr(appendix, "PAGE", page)
    monkeypatch.setattr("sys.argv", ["appendix", "Depth"])
    appendix.main()
    depth, speed = appendix.sections(page.read_text())[1:]
    assert "| --- |\n| plain | It is plain. | 30 |\n| new |  | 40 |\n\nMeasured with commit" in depth
    assert ("commit abc" in depth, depth.endswith("Some prose.\n"), speed) == (False, True, other)


def test_a_table_that_was_not_printed_is_an_error():
    with pytest.raises(LookupError, match="field, lines"):
        appendix.renewed(SECTION, PRINTED.replace("lines", "rows"), "abc")


def test_the_page_describes_every_situation_and_its_commands_exist():
    text = appendix.PAGE.read_text("utf-8")
    assert [name for name in SITUATIONS if not re.search(rf"^\| {name} \| [A-Z]", text, re.M)] == []
    words = [word for _, code in blocks(appendix.PAGE) for word in shlex.split(code)]
    scripts = [word for word in words if word.startswith("benchmarks/")]
    assert len(scripts) > 10
    assert [script for script in scripts if not (appendix.ROOT / script).is_file()] == []
