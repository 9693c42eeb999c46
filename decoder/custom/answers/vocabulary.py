"""The words of answers in English, German, Spanish and French.

Each table maps a language to its phrases, separated by commas. The parsers pool the languages,
since one or two words do not identify theirs. The search is biased for one language at a time.
"""

from collections.abc import Mapping

from kiku.decoder.text.letters import strip_latin_diacritics

type Table = Mapping[str, str]

LANGUAGES = ("en", "de", "es", "fr")

CARRIERS = {
    "en": "is, it's, its, that's, was, be, number, code, pin, option, press, said, use, try, "
    "spelled, spelt, sorry, mean, correction",
    "de": "ist, lautet, war, nummer, buchstabiert, entschuldigung",
    "es": "es, era, sería, número, código, escribe, perdón",
    "fr": "est, c'est, numéro, s'écrit, pardon",
}
"""The last word of a carrier phrase, which a value may follow."""
CORRECTIONS = {
    "en": "sorry, mean, correction, no, actually, again",
    "de": "entschuldigung, nein, nochmal",
    "es": "perdón, no, digo",
    "fr": "pardon, non, plutôt",
}
"""They retract the value before them."""
COURTESIES = {
    "en": "please, thanks, thank, well, so, hi, hello, bye, goodbye, sir, ma'am",
    "de": "bitte, danke, vielen, also, hallo, tschüss",
    "es": "por, favor, gracias, muchas, pues, hola, adiós, señor, señora",
    "fr": "s'il, plaît, merci, alors, ben, bah, bonjour, monsieur, madame",
}
FUNCTION_WORDS = {
    "en": "i, i'm, i'd, it, that, this, you, we, my, me, to, the, not, do, did, am, have, very, "
    "much, email, e-mail, address",
    "de": "ich, das, meine, mir, nicht, dank, schön, adresse, e-mail-adresse",
    "es": "mi, eso, así, que, correo, electrónico, dirección",
    "fr": "je, mon, ça, vous, pas, bien, mais, beaucoup, mail, courriel",
}
"""They may accompany a yes or a no, and are no part of an email address."""
CONNECTORS = {
    "en": "and, then, dash, hyphen, space, slash",
    "de": "und, dann, strich, bindestrich",
    "es": "y, luego, guion",
    "fr": "et, puis, ensuite, tiret",
}
"""They may stand between the groups of one value."""
HESITATIONS = {
    "en": "hold on, hang on, wait, let me see, let me check, let me think, let's see, one moment, "
    "a moment, one second, 1 second, a second, one sec, a sec, one minute, 1 minute, a minute, "
    "uh, um, er, hmm",
    "de": "einen moment, ein moment, moment, einen augenblick, augenblick, eine sekunde, "
    "warten sie, warte, äh, ähm",
    "es": "un momento, un momentito, un segundo, espere, espera, a ver, eh",
    "fr": "un instant, un moment, une seconde, une minute, attendez, attends, euh",
}
REQUESTS = {
    "en": "agent, operator, representative, human, person, help, repeat, what, cancel, know, "
    "understand, which, why, who, how, just",
    "de": "mitarbeiter, berater, hilfe, wiederholen, abbrechen, weiß, verstehe, verstanden, "
    "vielleicht, ahnung",
    "es": "agente, operador, persona, ayuda, repetir, repita, cancelar, sé, entiendo, quizás",
    "fr": "conseiller, opérateur, aide, répéter, répétez, annuler, sais, comprends, compris, "
    "peut-être",
}
"""Words which show that the speaker asks for something else, or cannot answer."""
UNCERTAINTIES = {
    "en": "don't know, do not know, not sure, no idea, don't understand, maybe, perhaps",
    "de": "weiß nicht, weiß ich nicht, nicht sicher, keine ahnung, verstehe nicht, vielleicht",
    "es": "no sé, no lo sé, no estoy seguro, no estoy segura, no entiendo, quizás, tal vez",
    "fr": "sais pas, pas sûr, pas sûre, comprends pas, peut-être",
}
"""An utterance with one of them is neither a yes nor a no."""

YES = {
    "en": "yes, yeah, yep, yup",
    "de": "ja, jawohl",
    "es": "sí",
    "fr": "oui, ouais",
}
NO = {"en": "no, nope, nah", "de": "nein, nee, nö", "es": "no", "fr": "non"}
AGREEMENTS = {
    "en": "okay, ok, sure, right, all right, alright, correct, exactly, absolutely, definitely, "
    "certainly, of course, fine, go ahead, affirmative, uh-huh",
    "de": "genau, richtig, stimmt, korrekt, klar, natürlich, gerne, gern, sicher, doch, "
    "in ordnung, einverstanden",
    "es": "claro, vale, correcto, exacto, de acuerdo, por supuesto",
    "fr": "d'accord, exactement, exact, bien sûr, tout à fait, absolument, volontiers",
}
"""They mean yes only in an utterance that says nothing else."""
DISAGREEMENTS = {
    "en": "wrong, incorrect, negative, not right, not correct, not really, not at all, no way, "
    "absolutely not, definitely not, certainly not, of course not, uh-uh",
    "de": "falsch, stimmt nicht, nicht richtig, natürlich nicht, auf keinen fall, lieber nicht",
    "es": "incorrecto, no es correcto, claro que no, para nada, por supuesto que no",
    "fr": "faux, pas du tout, absolument pas, pas d'accord, bien sûr que non",
}
NEGATIONS = {"en": "not", "de": "nicht", "es": "no es, no era", "fr": "pas"}
ARTICLES = {"en": "the", "de": "die", "es": "el", "fr": "le"}
"""They may precede a number."""

MONTHS = {
    "en": "january, february, march, april, may, june, july, august, september, october, "
    "november, december",
    "de": "januar, februar, märz, april, mai, juni, juli, august, september, oktober, november, "
    "dezember",
    "es": "enero, febrero, marzo, abril, mayo, junio, julio, agosto, septiembre, octubre, "
    "noviembre, diciembre",
    "fr": "janvier, février, mars, avril, mai, juin, juillet, août, septembre, octobre, novembre, "
    "décembre",
}
DATE_CONNECTORS = {"en": "the, of, in, on", "de": "der, den, am", "es": "el, de, del", "fr": "le"}
CLOCK_WORDS = {"en": "am, pm, a.m, p.m, o'clock", "de": "uhr", "es": "horas", "fr": "h, heures"}
"""They follow a time of day, which is no part of a date."""

LETTER_NAMES = {
    "en": "ay, bee be, see sea cee, dee, ee, ef eff, gee, aitch, eye, jay, kay, el ell, em, en, "
    "oh, pee pea, cue queue, are ar, es ess, tea tee, you, vee, double-u, ex, why, zee zed",
    "de": "ah, be, ce zeh, de, , ef, ge, ha, , jot, ka, el, em, en, oh, pe, ku kuh, er, es, "
    "te tee, , vau, we weh, ix, ypsilon, zett",
    "es": ", be, ce, de, , efe, ge, hache, , jota, ka, ele, eme, ene, , pe, cu, erre ere, ese, te, "
    ", uve, uve-doble doble-uve, equis, i-griega ye, zeta",
    "fr": ", bé, cé, dé, , effe, gé, ache hache, , ji, ka, elle, emme, enne, eau, pé, ku, erre "
    "air, esse, té thé, , vé, double-v double-vé, ix, i-grec y-grec, zède",
}
"""The names of A to Z. Spaces separate those of one letter, and a hyphen joins two words."""
NATO_ALPHABET = (
    "alpha alfa, bravo, charlie, delta, echo, foxtrot, golf, hotel, india, juliet juliett, kilo, "
    "lima, mike, november, oscar, papa, quebec, romeo, sierra, tango, uniform, victor, "
    "whiskey whisky, x-ray, yankee, zulu"
)
EXAMPLE_MARKERS = {"en": "as in, as, like, for", "de": "wie", "es": "de, como", "fr": "comme"}
"""They join a letter to a word that starts with it: "B as in boy"."""
SYMBOLS = {
    "@": {"en": "at, at sign", "de": "at, ät, klammeraffe", "es": "arroba", "fr": "arobase"},
    ".": {"en": "dot, period", "de": "punkt", "es": "punto", "fr": "point"},
    "_": {
        "en": "underscore",
        "de": "unterstrich",
        "es": "guion bajo, barra baja",
        "fr": "tiret bas, tiret du bas",
    },
    "-": {"en": "dash, hyphen", "de": "bindestrich, minus", "es": "guion", "fr": "tiret"},
    "+": {"en": "plus", "de": "plus", "es": "más", "fr": "plus"},
}
DOMAIN_LABELS = "com, org, net, gmail, outlook, hotmail, yahoo, icloud"


def split_phrases(phrases: str) -> list[str]:
    return [phrase.strip() for phrase in phrases.split(",")]


def normalize_key(text: str) -> str:
    return strip_latin_diacritics(text.lower())


def pool_phrases(*tables: Table) -> frozenset[str]:
    """Return the phrases of all languages of `tables`, as keys."""
    phrases = (each for table in tables for row in table.values() for each in split_phrases(row))
    return frozenset(map(normalize_key, phrases)) - {""}
