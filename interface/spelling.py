"""Advice names keywords in Python, and flags on the command line.

The readers write theirs with flags and the models with keywords, so each has a translation.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)

# From Python's spelling to the command line's: patterns and their replacements, applied in order.
FLAGS = {
    r" or two_stage=True": "",
    r'(?: with)? method="(\w+)"': r" --method \1",
    r'\bkernel="([^"]*[+(][^"]*)"': r"--kernel '\1'",
    r'\b(copula|kernel|origin|units|marginal)="(\w+)"': r"--\1 \2",
    r"\b(resolution|neighbours|ahead)=(\d[\d.]*)": r"--\1 \2",
    r"\b(resolution|origin|draws|select|components)=(?!\w)": r"--\1",
    r'\bneighbours="exact"': "--neighbours 0",
    r"\bsample\(\)": "--method nuts",
    r"\btarget_accept\b": "--target-accept",
    r'\bat=\{"(.*)": \[(.*), (.*)\]\}': r"--at \1=\2,\3",
    r'\b(mean|concentration)=("[^"]*")\.$': r"--\1 \2.",
    r"Give data= with (.*) at the later times": r"The file needs the column \1",
    r"Give data= with": "Give --at a file with",
}
# The other way, `--some-flag value` becomes some_flag="value". These are the exceptions.
KEYWORDS = {
    "--calm zero|none": 'calm="zero" or "none"',
    "--conflicts first, last or drop": 'conflicts="first", "last" or "drop"',
    "--covariate": "covariates=",
    "--dayfirst": "dayfirst=True",
    "--mean-by-group": "mean_by_group=True",
    "--monthfirst": "dayfirst=False",
    "--select": "select=True",
    "--units degrees, radians or hours": 'units="degrees", "radians" or "hours"',
    "--wide": "wide=True",
}
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_CHOICE = "degrees|radians|hours|tenths|tens|gon|math|compass|from|towards|keep|none|point|comma"
_ADVICE = re.compile(
    rf"(?P<text>{_QUOTED})"  # the user's own text, which may look like a flag
    rf"|(?P<exception>{'|'.join(map(re.escape, KEYWORDS))})"
    rf"|(?<![\w-])--(?P<name>[a-z][a-z-]*)"  # any other flag, and perhaps its value:
    rf"(?: (?P<quoted>{_QUOTED})"  # in quotes,
    rf"| (?P<bare>(?:{_CHOICE})\b|\S+=[^\s,]*[^\s,.]))?"  # a known choice, or column=value
)


def as_flags(message: str) -> str:
    """A message that names keywords, with the command line's flags in their place."""
    for pattern, flag in FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


def _as_keyword(match: re.Match[str]) -> str:
    if match["text"]:
        return match["text"]
    if match["exception"]:
        return KEYWORDS[match["exception"]]
    keyword = match["name"].replace("-", "_")
    if match["bare"]:
        return f'{keyword}="{match["bare"]}"'
    return f"{keyword}={match['quoted'] or ''}"


def for_caller(message: str) -> str:
    """A message that names flags, with keywords in their place unless a command is running."""
    return message if _on_command_line.get() else _ADVICE.sub(_as_keyword, message)


@contextmanager
def command_line() -> Iterator[None]:
    """Within this block, messages keep their flags."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)
