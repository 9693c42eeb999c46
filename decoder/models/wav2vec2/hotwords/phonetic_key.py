"""English phonetic respelling and keys, which approximate a character model's unseen words."""

import functools
import re
import string

_NAMES = (
    "a,bee,see,dee,e,ef,gee,aitch,i,jay,kay,el,em,en,o,pee,cue,are,es,tee,you,vee,double you,"
    "ex,why,zee"
)
_LETTER_NAMES = dict(zip(string.ascii_lowercase, _NAMES.split(","), strict=True))


def _compile_rules(*pairs: tuple[str, str]) -> list[tuple[re.Pattern[str], str]]:
    return [(re.compile(pattern), replacement) for pattern, replacement in pairs]


_RESPELLING_RULES = _compile_rules(
    (r"'", ""),
    (r"\b[kgp](?=n)|\bp(?=[st])|\bw(?=r)|(?<=m)b\b", ""),
    (r"\bx", "z"),
    (r"ph", "f"),
    (r"sch", "sh"),
    (r"ch(?=[rl])", "c"),
    (r"(?<=[bdjkr])h|(?<=\bg)h", ""),
    (r"q(?!u)", "k"),
    (r"(?<=[^aeiou ])y(?=[^aeiou ])", "i"),
    (r"([^eo ])\1", r"\1"),
)
_PHONETIC_RULES = _compile_rules(
    (r"igh", "i"),
    (r"(?<=[aeiou])gh", ""),
    (r"t?ch", "C"),
    (r"sh|[tsc]i(?=[ao])", "S"),
    (r"th", "T"),
    (r"wh", "w"),
    (r"c(?=[eiy])|z", "s"),
    (r"d?g(?=[ey])", "j"),
    (r"qu", "kw"),
    (r"c", "k"),
    (r"x", "ks"),
    (r"(?<=[aeiouy][^aeiou ])e(?=s?\b)", ""),
    (r"ee|ea|ie|ey\b|y(?![aeiou])", "i"),
    (r"oo|ou|ew|ue", "u"),
    (r"(?<=[aeiou])[hw](?![aeiou])", ""),
    (r" ", ""),
    (r"(.)\1+", r"\1"),
)
_BROAD_CLASSES = str.maketrans("eiouybvdTgzSCjm", "aaaaapfttksssjn")


def expand_letter_names(form: str) -> str:
    """Replace single letters with their names: "g p t" becomes "gee pee tee"."""
    return " ".join(_LETTER_NAMES.get(word, word) for word in form.split())


def respell_phonetically(form: str) -> str:
    """Remove silent and doubled letters: "knappers" becomes "napers"."""
    for pattern, replacement in _RESPELLING_RULES:
        form = pattern.sub(replacement, form)
    return form


@functools.lru_cache(maxsize=8192)
def compute_phonetic_key(form: str) -> str:
    """Return a key with about one character per phone, and no spaces."""
    key = respell_phonetically(expand_letter_names(form))
    for pattern, replacement in _PHONETIC_RULES:
        key = pattern.sub(replacement, key)
    return key


def compute_broad_key(key: str) -> str:
    """Return the phonetic `key` with confusable phones merged."""
    return re.sub("a+", "a", key.translate(_BROAD_CLASSES))
