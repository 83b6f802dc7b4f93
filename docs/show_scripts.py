"""A Markdown extension for the built site, from which a link to `examples/` would lead nowhere.

A line that holds only such a link becomes the script's code.
"""

import re
from pathlib import Path

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor

LINK = re.compile(r"\[.*\]\(\.\./(examples/\w+\.py)\)")
BEFORE_CODE_FENCES = 32  # a priority


class ShowScripts(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        shown = []
        for line in lines:
            if link := LINK.fullmatch(line):
                code = (Path(__file__).parents[1] / link[1]).read_text("utf-8")
                shown += [f'```{{.py title="{link[1]}"}}', *code.splitlines(), "```"]
            else:
                shown.append(line)
        return shown


class ShowScriptsExtension(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(ShowScripts(md), "show_scripts", BEFORE_CODE_FENCES)
