"""The supported languages, and the parsing of language codes."""

import re

AUTO = "auto"
ENGLISH = "en"

_PARAKEET_NAMES = """
    bg Bulgarian, cs Czech, da Danish, de German, el Greek, en English, es Spanish, et Estonian,
    fi Finnish, fr French, hr Croatian, hu Hungarian, it Italian, lt Lithuanian, lv Latvian,
    mt Maltese, nl Dutch, pl Polish, pt Portuguese, ro Romanian, ru Russian, sk Slovak,
    sl Slovenian, sv Swedish, uk Ukrainian"""
_ONLY_WHISPER_NAMES = """
    af Afrikaans, am Amharic, ar Arabic, as Assamese, az Azerbaijani, ba Bashkir, be Belarusian,
    bn Bengali, bo Tibetan, br Breton, bs Bosnian, ca Catalan, cy Welsh, eu Basque, fa Persian,
    fo Faroese, gl Galician, gu Gujarati, ha Hausa, haw Hawaiian, he Hebrew, hi Hindi,
    ht Haitian Creole, hy Armenian, id Indonesian, is Icelandic, ja Japanese, jw Javanese,
    ka Georgian, kk Kazakh, km Khmer, kn Kannada, ko Korean, la Latin, lb Luxembourgish,
    ln Lingala, lo Lao, mg Malagasy, mi Maori, mk Macedonian, ml Malayalam, mn Mongolian,
    mr Marathi, ms Malay, my Burmese, ne Nepali, nn Norwegian Nynorsk, no Norwegian, oc Occitan,
    pa Punjabi, ps Pashto, sa Sanskrit, sd Sindhi, si Sinhala, sn Shona, so Somali, sq Albanian,
    sr Serbian, su Sundanese, sw Swahili, ta Tamil, te Telugu, tg Tajik, th Thai, tk Turkmen,
    tl Tagalog, tr Turkish, tt Tatar, ur Urdu, uz Uzbek, vi Vietnamese, yi Yiddish, yo Yoruba,
    zh Chinese"""
# Common or deprecated equivalents of the models' codes.
_ALIASES = {
    "cmn": "zh", "fil": "tl", "in": "id", "iw": "he", "ji": "yi", "jv": "jw", "mo": "ro", "nb": "no"
}  # fmt: skip
# A BCP 47 tag or a POSIX locale: "zh-Hans-CN", "de_DE.UTF-8".
_TAG = re.compile(r"([a-z]+)(?:[-_.@][a-z0-9]+)*")


def _parse_name_table(text: str) -> dict[str, str]:
    return dict(entry.split(maxsplit=1) for entry in text.split(","))


LANGUAGE_NAMES = dict(sorted(_parse_name_table(f"{_PARAKEET_NAMES},{_ONLY_WHISPER_NAMES}").items()))
"""English names, keyed by code."""
PARAKEET_LANGUAGES = tuple(_parse_name_table(_PARAKEET_NAMES))
WHISPER_LANGUAGES = tuple(LANGUAGE_NAMES)
"""Whisper small's languages, by the codes in its tokens. They include all of Parakeet's."""


def parse_language_code(text: str) -> str:
    """Return "auto" or a key of `LANGUAGE_NAMES`, as "pt" for "pt_BR". Raises `ValueError`."""
    tag = text.strip().lower()
    if tag == AUTO:
        return AUTO
    tag_match = _TAG.fullmatch(tag)
    if tag_match and (code := _ALIASES.get(tag_match[1], tag_match[1])) in LANGUAGE_NAMES:
        return code
    matching_codes = [code for code, name in LANGUAGE_NAMES.items() if name.lower() == tag]
    hint = f"its code is {matching_codes[0]}; " if matching_codes else ""
    choices = ", ".join(LANGUAGE_NAMES)
    raise ValueError(f"unknown language {text!r:.40}; {hint}use {AUTO} or one of: {choices}")
