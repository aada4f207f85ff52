"""Any text as LaTeX that compiles under pdflatex, with no package."""

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi mathrm{o} pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_SIGNS = "sim mu times pm le ge cdot"
_LETTERS = "ss ae AE oe OE o O l L i"
_SYMBOLS = {
    **{c: f"\\{c}" for c in "#$%&_{}"},
    # After a row's \\ these would be read as its arguments.
    **{c: f"{{{c}}}" for c in "[]*"},
    **{
        c: f"\\ensuremath{{\\{name}}}"
        for characters, names in (
            ("αβγδεζηθικλμνξοπρςστυφχψω", _GREEK),
            ("ΓΔΘΛΞΠΣΦΨΩ", _CAPITALS),
            ("~µ×±≤≥·", _SIGNS),
        )
        for c, name in zip(characters, names.split(), strict=True)
    },
    **{c: f"\\{name}{{}}" for c, name in zip("ßæÆœŒøØłŁı", _LETTERS.split(), strict=True)},
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "²": r"\textsuperscript{2}",
    "³": r"\textsuperscript{3}",
    "°": r"\ensuremath{^\circ}",
    "−": r"\ensuremath{-}",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "’": "'",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


def escape(text: str) -> str:
    r"""LaTeX that prints `text`.

    A character that pdflatex has no glyph for is kept for XeLaTeX and LuaLaTeX, and printed by
    pdflatex as its code point.

    Examples
    --------
    >>> print(escape("é_1 & 5%"))
    \'{e}\_1 \& 5\%
    """
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"-(?=-)", "-{}", escaped)


def _character(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if character.isascii():
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"\\ifdefined\\Umathchar{{}}{character}\\else{{[U+{ord(character):04X}]}}\\fi{{}}"
