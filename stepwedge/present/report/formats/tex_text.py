"""Any text as LaTeX that prints it and does nothing else."""

import re
import unicodedata

from stepwedge.present.report.formats.layout import LONGEST_WORD
from stepwedge.present.text import printable

_NAMED = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
    '"': "quotedbl",
    "'": "quotesingle",
    "`": "asciigrave",
}
_GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        re.findall(
            r"\w+",
            "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau "
            "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega",
        ),
        strict=True,
    )
)
_SIGNS = {"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty", "√": "surd", "→": "to", "←": "gets"}
_COMMANDS = {
    **{character: f"\\{character}" for character in "#$%&_{}"},
    **{character: f"\\text{name}{{}}" for character, name in _NAMED.items()},
    **{character: f"\\ensuremath{{\\{name}}}" for character, name in (_GREEK | _SIGNS).items()},
    **{character: f"\\textsubscript{{{digit}}}" for digit, character in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{character: f"\\textsuperscript{{{digit}}}" for digit, character in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    "−": r"\ensuremath{-}",
}
# What every engine prints as it is: Latin-1 and Latin Extended-A less a few letters, and some punctuation.
_PRINTED = set(map(chr, range(0x180))) - set("ĦħĸĿŀŉŦŧſ") | set("ȘșȚț–—‘’‚“”„…†‡•‰€™")
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=,)(?=,)|(?<=[!?])(?=‘)")
_TOKEN = re.compile(r"[-−(]{0,2}\d(?:[.,]?\d){0,24}(?:e[-+]\d{1,3})?[%),]{0,2}|.")  # a number, or one character


def _normal(text: str) -> str:
    return unicodedata.normalize("NFC", printable(text))


def unprinted(text: str) -> list[str]:
    """The characters that LaTeX's usual fonts lack."""
    return sorted(set(_normal(text)) - _PRINTED - _COMMANDS.keys())


def _character(character: str) -> str:
    if character in _COMMANDS or character in _PRINTED:
        return _COMMANDS.get(character, character)
    return f"\\ifinfont{{{ord(character):04X}}}{{{character}}}"


def _word(word: str) -> str:
    """A long one, such as a formula's term, may be broken after a sign or every few letters, but not in a number."""
    pieces = [word]
    if len(word) > LONGEST_WORD:
        pieces = [""]
        for token in _TOKEN.findall(word):
            if len(pieces[-1]) >= 12 or pieces[-1].endswith(tuple("_/:,)=")):
                pieces.append("")
            pieces[-1] += token
    return r"\allowbreak{}".join(_LIGATURE.sub("{}", "".join(map(_character, piece))) for piece in pieces)


def escaped(text: str) -> str:
    """A leading [, ( or * is guarded, as the command before might take it for an argument."""
    words = " ".join(map(_word, _normal(text).split()))
    return f"{{}}{words}" if words.startswith(("[", "(", "*")) else words


def code(line: str) -> str:
    """With every space kept, as those in a column's name matter."""
    return r"\mbox{}" + " ".join(_word(word) or r"\mbox{}" for word in _normal(line).split(" "))
